import { crc32 } from "node:zlib";
import type { Queue } from "../model/records.ts";
import type { News, Store } from "../store/store.ts";

/** Longer waits, of nearly 25 days, have no timer: Node would fire it at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/**
 * News goes astray if a server dies just after a commit, so each queue's listeners look again this often. Only a few
 * queues look each second, which caps what idle listeners cost however many there are. They share one wake-up.
 */
const SAFETY_NET_MS = 90_000;
const LOOKS_PER_SECOND = 5;

const MESSAGES = "messages:";
/** A queue's jobs share this many topics: few enough for the feed, and enough that a change wakes few who wait. */
const STATUS_TOPICS = 256;

export const topics = {
  /** An application, or any of their keys, changed. */
  access: "access",
  /** A queue's record changed, or was deleted. */
  queue: ({ application, name }: Pick<Queue, "application" | "name">): string => `queue:${application}/${name}`,
  messages: (queue: Pick<Queue, "id">): string => MESSAGES + queue.id,
  /** Something other than a post may have given waiting workers work. */
  work: (queue: Pick<Queue, "id">): string => `work:${queue.id}`,
  /** This server changed the status of the job with this ledger key. */
  job: (queue: Pick<Queue, "id">, key: string): string => `job:${queue.id}:${key}`,
  /** Another server changed that of this job, or of one that shares its topic. */
  status: (queue: Pick<Queue, "id">, key: string): string => `status:${queue.id}:${crc32(key) % STATUS_TOPICS}`,
};

/**
 * Remembers whether any of its topics fired since it was last reset. The way to wait without missing a change is to
 * reset, look at the store, and only then call `wait`.
 */
export class Watch {
  private fired = false;
  private wake: (() => void) | undefined;

  constructor(readonly close: () => void) {}

  fire(): void {
    this.fired = true;
    this.wake?.();
  }

  reset(): void {
    this.fired = false;
  }

  /** Resolves when a topic has fired, the time is up or the signal aborts. */
  wait(timeoutMs: number, signal: AbortSignal): Promise<void> {
    if (this.fired || signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener("abort", wake);
        this.wake = undefined;
        resolve();
      };
      const timer = timeoutMs > MAX_TIMER_MS ? undefined : setTimeout(wake, Math.max(1, Math.ceil(timeoutMs)));
      signal.addEventListener("abort", wake);
      this.wake = wake;
    });
  }
}

/** Tells those who wait, on this server and through the store's feed on the others, that something changed. */
export class Signals {
  private readonly watches = new Map<string, Set<Watch>>();
  /** When each watched queue last looked, the longest ago first. */
  private readonly lastLooks = new Map<string, number>();
  private safetyNet: NodeJS.Timeout | undefined;
  private readonly observers: ((news: News) => void)[] = [];

  constructor(private readonly store: Pick<Store, "feed" | "shared">) {}

  /** Starts hearing from other processes. */
  listen(): void {
    this.store.feed.listen((news) => this.deliver(news));
  }

  /** The feed may be given a broader topic, where there are too many for it to carry each. */
  notify(topic: string, published = topic): void {
    this.store.feed.publish(published);
    this.deliver([topic]);
  }

  /** Observers hear all news, and hear it before any watch fires: caches forget first. */
  observe(observer: (news: News) => void): void {
    this.observers.push(observer);
  }

  watch(watched: readonly string[]): Watch {
    const watch = new Watch(() => {
      for (const topic of watched) this.leave(topic, watch);
    });
    for (const topic of watched) this.join(topic, watch);
    return watch;
  }

  private join(topic: string, watch: Watch): void {
    const watches = this.watches.get(topic) ?? new Set<Watch>();
    this.watches.set(topic, watches.add(watch));
    if (watches.size > 1 || !this.store.shared || !topic.startsWith(MESSAGES)) return;
    this.lastLooks.set(topic, performance.now());
    this.safetyNet ??= setInterval(() => this.lookAgain(), 1000).unref();
  }

  private lookAgain(): void {
    if (this.lastLooks.size === 0) {
      clearInterval(this.safetyNet);
      this.safetyNet = undefined;
    }
    const now = performance.now();
    const due: string[] = [];
    for (const [topic, lookedAt] of this.lastLooks) {
      if (due.length === LOOKS_PER_SECOND || now - lookedAt < SAFETY_NET_MS) break;
      due.push(topic);
      this.lastLooks.delete(topic);
      this.lastLooks.set(topic, now);
    }
    this.deliver(due);
  }

  private leave(topic: string, watch: Watch): void {
    const watches = this.watches.get(topic);
    if (!watches?.delete(watch) || watches.size > 0) return;
    this.watches.delete(topic);
    this.lastLooks.delete(topic);
  }

  private deliver(news: News): void {
    for (const observer of this.observers) observer(news);
    for (const topic of news === "everything" ? this.watches.keys() : news) {
      for (const watch of this.watches.get(topic) ?? []) watch.fire();
    }
  }
}
