import { LRUCache } from "lru-cache";
import type { Logger } from "pino";
import type { Clock } from "../model/clock.ts";
import type { Queue } from "../model/records.ts";
import type { QueueName, Store } from "../store/store.ts";
import { addTo } from "../support/collections.ts";
import { FairSemaphore } from "../support/fair-semaphore.ts";
import { Reruns } from "../support/reruns.ts";
import type { Scheduler } from "../support/scheduler.ts";
import { allEnded, every, settlesWithin } from "../support/timing.ts";
import { QueueWarning } from "./log-warnings.ts";
import { accountFor } from "./tenants/accounts.ts";

/** Stored times are multiples of this, so a busy queue sets only one timer in each. */
const SLOT_MS = 5000;
/** No timer is stored for sooner than about this, so it cannot come and go before the write that it was set for. */
export const SOON_MS = 3 * SLOT_MS;
/** A timer cannot be cancelled, so none is stored further ahead than this. */
const HORIZON_MS = 86_400_000;
const POLL_MS = 1000;
const MIN_WAKE_MS = 250;
/** Each of these is for all applications together, and one of them may have a quarter. */
const MAX_WAKES = 40_000;
const LOOKS_AT_ONCE = 64;
const MAX_RUNNING_LOOKS = 2000;
const APPLICATION_SHARE = 1 / 4;
/** A look that takes longer goes on by itself, so that the queues behind it need not wait. */
const PATIENCE_MS = 1000;
/** A look keeps its timer for this long, and then stores another. Wake-ups cover what comes due meanwhile. */
const HOLD_MS = SOON_MS - SLOT_MS;
const RETRY_MS = 30_000;

export const NEVER = Number.POSITIVE_INFINITY;

/**
 * A bounded pass over one queue, which returns when it should next run. It may run at any other time too, and on
 * several servers at once.
 */
export type Chore = (queue: Queue, stopping: AbortSignal) => Promise<number>;

type DivertedChore = (name: string, stopping: AbortSignal) => Promise<number>;

interface Service {
  find(application: string, name: string): Promise<Queue | undefined>;
  chores: Readonly<Record<string, Chore>>;
  stopping: AbortSignal;
}

const keyOf = ({ application, name }: QueueName): string => `${application}/${name}`;
const runKeyOf = (label: string, queue: QueueName): string => `${label} ${keyOf(queue)}`;

/** A count of things of which no application can have more than its share. */
class Shares {
  private total = 0;
  private readonly counts = new Map<string, number>();

  constructor(private readonly capacity: number) {}

  /** False if there is no room. */
  take({ application }: QueueName): boolean {
    const count = this.counts.get(application) ?? 0;
    if (this.total >= this.capacity || count >= this.capacity * APPLICATION_SHARE) return false;
    this.total++;
    addTo(this.counts, application, 1);
    return true;
  }

  free({ application }: QueueName): void {
    this.total--;
    addTo(this.counts, application, -1);
  }
}

/** A stored time at or before `at`. Further ahead the slots are wider, so that a queue's timers fall together. */
export function slotFor(at: number, now: number): number {
  const distance = Math.min(Math.max(at - now, SOON_MS), HORIZON_MS);
  const width = SLOT_MS * 2 ** Math.max(0, Math.floor(Math.log2(distance / SLOT_MS / 4)));
  return Math.floor((now + distance) / width) * width;
}

/**
 * "Look at this queue at this time." A look runs every chore, and sets the next timer only if one of them asks, so a
 * queue with nothing pending costs nothing. Timers are in the store, where any server finds them. What is due in the
 * next seconds is also a wake-up in this process, which only makes it prompt. Applications take turns at being looked
 * at, so however many timers one has due, they wait only behind each other.
 */
export class Timers {
  private readonly stored = new LRUCache<string, Promise<void>>({ max: 50_000, ttl: SLOT_MS });
  private readonly wakes = new Map<string, { at: number; timeout: NodeJS.Timeout }>();
  private readonly wakeShares = new Shares(MAX_WAKES);
  private readonly looks = new Set<Promise<void>>();
  private readonly lookShares = new Shares(MAX_RUNNING_LOOKS);
  /** Each chore of each queue runs by itself, so one that is slow does not hold up the queue's others. */
  private readonly runs = new Reruns<number>();
  private readonly turns = new FairSemaphore(LOOKS_AT_ONCE, LOOKS_AT_ONCE * APPLICATION_SHARE);
  /** The looks that are waiting for their turn. */
  private readonly waiting = new Map<string, Promise<void>>();
  private readonly polls = new Set<Promise<void>>();
  private readonly choreFailed: QueueWarning;
  private readonly notStored: QueueWarning;
  private readonly diverted = new Map<string, DivertedChore>();
  private service: Service | undefined;
  private isFailing = false;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    private readonly logger: Logger,
    private readonly scheduler: Scheduler,
  ) {
    this.choreFailed = new QueueWarning(logger, "A chore failed, and will be tried again");
    this.notStored = new QueueWarning(logger, "A timer could not be stored, so the queue's chores may be late");
  }

  /** Has some server look at a queue by a time, or else soon. */
  set(queue: QueueName, at = this.clock.now() + SOON_MS): Promise<void> {
    this.wake(queue, at);
    const slot = slotFor(at, this.clock.now());
    const key = `${slot} ${keyOf(queue)}`;
    let write = this.stored.get(key);
    if (!write) {
      write = this.store.timers.set(queue, slot);
      write.catch(() => this.stored.delete(key));
      this.stored.set(key, write);
    }
    return write;
  }

  /** The same, for chores that the next call on the queue would also do. It never rejects. */
  trySet(queue: QueueName, at?: number): Promise<void> {
    return this.set(queue, at).catch((err: unknown) => this.notStored.log(queue, { err }));
  }

  /** Has this server look at a queue at a time, if that is before a stored timer could. */
  wake({ application, name }: QueueName, at: number): void {
    const now = this.clock.now();
    if (!this.service || at >= slotFor(now, now)) return;
    const queue = { application, name };
    const key = keyOf(queue);
    const earlier = this.wakes.get(key);
    if (earlier ? earlier.at <= at : !this.wakeShares.take(queue)) return;
    clearTimeout(earlier?.timeout);
    const fire = (): void => {
      this.wakes.delete(key);
      this.wakeShares.free(queue);
      this.lookInTurn(queue).catch((err: unknown) => this.service && this.notStored.log(queue, { err }));
    };
    this.wakes.set(key, { at, timeout: setTimeout(fire, Math.max(at - now + 1, MIN_WAKE_MS)).unref() });
  }

  /** Resolves when this server has ended a chore for a queue. Undefined if it is not running it. */
  runOf(chore: Chore, queue: QueueName): Promise<unknown> | undefined {
    const [label] = Object.entries(this.service?.chores ?? {}).find(([, each]) => each === chore) ?? [];
    return label === undefined ? undefined : this.runs.of(runKeyOf(label, queue));
  }

  /** Gives the timers that are set under a made-up application to a chore of their own, for work that has no queue. */
  divert(application: string, chore: DivertedChore): void {
    this.diverted.set(application, chore);
  }

  /** Runs the chores of queues whose time has come, until the function returned is called. */
  start(find: Service["find"], chores: Service["chores"]): () => Promise<void> {
    const stop = new AbortController();
    this.service = { find, chores, stopping: stop.signal };
    const stopPolling = every(POLL_MS, async () => {
      const poll = this.poll().finally(() => this.polls.delete(poll));
      this.polls.add(poll);
      // The timers that come due meanwhile may be another application's.
      await settlesWithin(poll, PATIENCE_MS);
    });
    return async () => {
      this.service = undefined;
      stop.abort();
      for (const { timeout } of this.wakes.values()) clearTimeout(timeout);
      await Promise.allSettled([stopPolling(), ...this.polls, ...this.looks]);
    };
  }

  private async poll(): Promise<void> {
    try {
      await this.store.timers.takeDue(this.clock.now(), (due) => allEnded(due.map((queue) => this.lookInTurn(queue))));
      this.isFailing = false;
    } catch (err) {
      if (this.service && !this.isFailing) this.logger.warn({ err }, "Timers are waiting for the store");
      this.isFailing = true;
    }
  }

  /** A look that has yet to begin will do for any number of timers. */
  private lookInTurn(queue: QueueName): Promise<void> {
    const key = keyOf(queue);
    const begin = async (): Promise<{ look: Promise<void> }> => {
      this.waiting.delete(key);
      const look = this.look(queue);
      await settlesWithin(look, PATIENCE_MS);
      return { look };
    };
    const turn = this.waiting.get(key) ?? this.turns.run(queue.application, begin).then(({ look }) => look);
    this.waiting.set(key, turn);
    return turn;
  }

  /** Resolves once the timer that led here can be forgotten: the chores are done, or another timer is stored. */
  private async look(queue: QueueName): Promise<void> {
    const { service } = this;
    if (!service) throw new Error("The server is stopping");
    if (!this.lookShares.take(queue)) return this.set(queue, this.clock.now() + POLL_MS);

    let next = NEVER;
    const lookAgain = (at: number): void => {
      next = Math.min(next, at);
      this.wake(queue, at);
    };
    const done: Promise<void> = this.runChores(service, queue, lookAgain)
      .then(() => (next === NEVER ? undefined : this.set(queue, next)))
      .finally(() => {
        this.looks.delete(done);
        this.lookShares.free(queue);
      });
    this.looks.add(done);
    if (!(await settlesWithin(done, HOLD_MS))) await this.set(queue, Math.min(next, this.clock.now() + SOON_MS));
  }

  /** Tells `lookAgain` what each chore asks for as soon as it ends. */
  private async runChores(service: Service, name: QueueName, lookAgain: (at: number) => void): Promise<void> {
    const run = (label: string, chore: () => Promise<number>): Promise<void> =>
      this.runChore(name, label, chore).then(lookAgain);
    try {
      // SQLite answers without leaving the event loop, which a long line of looks would otherwise hold.
      if (this.scheduler.isDue) await this.scheduler.turn(accountFor(name.application, "server").key);
      const diverted = this.diverted.get(name.application);
      if (diverted) return await run(name.application, async () => diverted(name.name, service.stopping));
      const queue = await service.find(name.application, name.name);
      if (!queue) return;
      const chores = Object.entries(service.chores);
      await Promise.all(chores.map(([label, chore]) => run(label, async () => chore(queue, service.stopping))));
    } catch (err) {
      lookAgain(this.failed(name, err));
    }
  }

  /** One that is under way may have begun too early to see what this look is for, so it is run again. */
  private async runChore(name: QueueName, label: string, chore: () => Promise<number>): Promise<number> {
    const key = runKeyOf(label, name);
    const isUnderWay = this.runs.of(key) !== undefined;
    const next = this.runs.run(key, () => chore().catch((err: unknown) => this.failed(name, err, label)));
    // Looks must not pile up behind a chore that hangs.
    return isUnderWay && !(await settlesWithin(next, HOLD_MS / 2)) ? this.clock.now() + SOON_MS : next;
  }

  /** Returns when to try again. */
  private failed(name: QueueName, err: unknown, chore?: string): number {
    this.choreFailed.log(name, { err, chore });
    return this.clock.now() + RETRY_MS;
  }
}
