import { LRUCache } from "lru-cache";
import { type FieldNamer, fail } from "../../model/errors.ts";
import { DEFAULT_TTL_SECONDS, MAX_TTL_SECONDS, type Quota } from "../../model/limits.ts";
import type { Application, Queue } from "../../model/records.ts";
import { addTo } from "../../support/collections.ts";
import { TokenBuckets } from "../../support/token-buckets.ts";
import type { Context } from "../context.ts";
import type { Account } from "./accounts.ts";
import type { Applications } from "./applications.ts";

/** How long a server goes on from its own count of an application's queues. */
const RECOUNT_MS = 10_000;

/** Keeps one application from taking what the others need. */
export class Quotas {
  private readonly buckets = new TokenBuckets(100_000);
  private readonly openStreams = new Map<string, number>();
  private readonly queueCounts = new LRUCache<string, { count: Promise<number>; added: number }>({
    max: 10_000,
    ttl: RECOUNT_MS,
  });

  constructor(
    private readonly context: Context,
    private readonly applications: Applications,
    private readonly defaults: Quota,
  ) {}

  admitRequest(application: Application, { key }: Account): void {
    const rate = this.limitOf(application, "maxRequestsPerSecond");
    if (rate === 0 || this.buckets.tryTake(key, rate)) return;
    throw fail.throttled(`The application has passed its limit of ${rate} requests a second`);
  }

  /** Counts a stream or a waiting request, once for each of its queues, until the function returned is called. */
  openStream(application: Application, { key }: Account, queues = 1): () => void {
    const limit = this.limitOf(application, "maxStreams");
    const open = this.openStreams.get(key) ?? 0;
    if (limit > 0 && open + queues > limit) {
      throw fail.throttled(`The application has its limit of ${limit} open streams and waiting requests`);
    }
    addTo(this.openStreams, key, queues);
    return () => addTo(this.openStreams, key, -queues);
  }

  /** Refuses a TTL that is too long, and returns the one for messages that have none. */
  async checkTtls(
    queue: Pick<Queue, "application" | "messageTtlSeconds">,
    messages: readonly { ttlSeconds?: number | undefined }[],
    fieldName: FieldNamer,
  ): Promise<number> {
    const limit = this.limitOf(await this.applications.get(queue.application), "maxTtlSeconds") || MAX_TTL_SECONDS;
    messages.forEach(({ ttlSeconds = 0 }, index) => {
      if (ttlSeconds > limit)
        throw fail.field(fieldName(index, "ttl"), `${ttlSeconds} is greater than maximum value ${limit}`);
    });
    return Math.min(queue.messageTtlSeconds ?? DEFAULT_TTL_SECONDS, limit);
  }

  /** Counts a queue that is about to be created. */
  async countQueue(application: string): Promise<void> {
    const limit = this.limitOf(await this.applications.get(application), "maxQueues");
    if (limit === 0) return;
    const counter = this.queueCounts.get(application) ?? this.recount(application);
    if ((await counter.count) + counter.added >= limit) throw fail.tooManyQueues(limit);
    counter.added++;
  }

  uncountQueue(application: string): void {
    const counter = this.queueCounts.get(application);
    if (counter) counter.added--;
  }

  private recount(application: string): { count: Promise<number>; added: number } {
    const counter = { count: this.context.store.queuesOf(application).count(), added: 0 };
    counter.count.catch(() => this.queueCounts.delete(application));
    this.queueCounts.set(application, counter);
    return counter;
  }

  limitOf(application: Application, limit: keyof Quota): number {
    return application.quota?.[limit] ?? this.defaults[limit];
  }
}
