import { afterWrite, allWrites, bareField, beforeWrite, fail } from "../../model/errors.ts";
import { formatId, type MessageId, millisecondsOf } from "../../model/ids.ts";
import { MAX_PUT_AHEAD_SECONDS } from "../../model/limits.ts";
import { idsByPartition, type MessageRef, sizeOf } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import type { Reviser } from "../../store/store.ts";
import { mapConcurrently, oneTo } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { Queues } from "../queues.ts";
import type { Quotas } from "../tenants/quotas.ts";
import { storedBytesOf } from "../usage/measure.ts";
import type { Usage } from "../usage/usage.ts";
import type { Expiry } from "../work/expiry.ts";
import type { LedgerSync } from "../work/ledger-sync.ts";
import { sizeOfQueue } from "./capacity.ts";
import { checkBodySize, checkPartitions, type NewMessage } from "./drafts.ts";
import type { Notifier } from "./notifier.ts";

export type Replacement = Pick<NewMessage, "body" | "ttlSeconds" | "attributes">;

/** Changes to messages by id, and to all of a queue's at once. */
export class Edits {
  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly quotas: Quotas,
    private readonly usage: Usage,
    private readonly notifier: Notifier,
    private readonly ledgerSync: LedgerSync,
    private readonly expiry: Expiry,
  ) {}

  /** Writes one body under every id, whether or not it exists, and restarts the TTL. */
  put(queue: Queue, refs: readonly MessageRef[], replacement: Replacement): Promise<void> {
    return this.write(queue, refs, replacement, false);
  }

  /** The same for a message that must exist. The store decides as it writes, so one that has ended never comes back. */
  replace(queue: Queue, ref: MessageRef, replacement: Replacement): Promise<void> {
    return this.write(queue, [ref], replacement, true);
  }

  private async write(
    known: Queue,
    refs: readonly MessageRef[],
    replacement: Replacement,
    mustExist: boolean,
  ): Promise<void> {
    const { store, clock, limits } = this.context;
    checkBodySize(replacement.body, "body", limits);
    if (Buffer.byteLength(replacement.body) * refs.length > limits.maxRequestBytes) {
      throw fail.tooLarge("body", `Its copies would pass the limit of ${limits.maxRequestBytes} bytes for a request`);
    }
    const queue = refs.some((ref) => ref.partition > known.partitions) ? await this.queues.reload(known) : known;
    checkPartitions(queue, refs, bareField);
    const partitions = idsByPartition(refs);
    if (!mustExist) await this.checkNewIds(queue, partitions);

    const defaultTtl = await this.quotas.checkTtls(queue, [replacement], bareField);
    const { ttlSeconds = defaultTtl } = replacement;
    const now = clock.now();
    // A store may ask a reviser again, and it is the last answer that counts.
    let isMissing = false;
    const reviserFor =
      (partition: number): Reviser =>
      (id, current) => {
        isMissing = mustExist && !current;
        if (isMissing) return undefined;
        const kept = current?.attributes && { ...current.attributes, contentType: undefined, blob: undefined };
        const attributes = kept || replacement.attributes ? { ...kept, ...replacement.attributes } : undefined;
        const expiresAt = Math.max(now, attributes?.availableAt ?? now) + ttlSeconds * 1000;
        return { partition, id, body: replacement.body, ttlSeconds, expiresAt, attributes };
      };
    const revise = (): Promise<unknown> =>
      allWrites(
        [...partitions].map(([partition, ids]) => store.logs.revise(queue, partition, ids, reviserFor(partition))),
      );
    const growth = {
      atMost: () => storedBytesOf([replacement]) * refs.length,
      exactly: () => this.growthOf(queue, partitions, reviserFor),
    };
    await this.usage.adding(queue, growth, () =>
      this.notifier.around(queue, [{ expiresAt: now + ttlSeconds * 1000 }], revise),
    );
    if (isMissing) throw fail.nothingToReplace();
    await this.ledgerSync.afterEdit(queue, refs);
  }

  async delete(queue: Queue, refs: readonly MessageRef[]): Promise<void> {
    const present = refs.filter((ref) => ref.partition <= queue.partitions);
    const { logs } = this.context.store;
    const removals = [...idsByPartition(present)].map(([partition, ids]) => logs.remove(queue, partition, ids));
    const removed = await allWrites(removals).finally(() => this.usage.shrank(queue));
    await this.ledgerSync.afterEdit(queue, present, removed.flat());
  }

  /** Empties a queue. Its settings, totals and readers' cursors stay. */
  async purge(queue: Queue): Promise<void> {
    const { logs } = this.context.store;
    await beforeWrite(this.expiry.beforePurge(queue), "The store cannot serve the request");
    const truncate = async (partition: number) => [partition, await logs.truncate(queue, partition)] as const;
    const truncation = mapConcurrently(oneTo(queue.partitions), 16, truncate).finally(() => this.usage.shrank(queue));
    const heads = new Map(await afterWrite(truncation));
    await afterWrite(this.ledgerSync.afterPurge(queue, heads));
  }

  /** What a PUT adds to the stored bytes. Messages are read one at a time, since each may be large. */
  private async growthOf(
    queue: Queue,
    partitions: Map<number, MessageId[]>,
    reviserFor: (partition: number) => Reviser,
  ): Promise<number> {
    let growth = 0;
    for (const [partition, ids] of partitions) {
      for (const id of ids) {
        const [stored] = await this.context.store.logs.get(queue, partition, [id]);
        const next = reviserFor(partition)(id, stored?.isDamaged ? undefined : stored?.decode());
        if (next) growth += stored ? sizeOf(next) - stored.size : storedBytesOf([next]);
      }
    }
    return Math.max(0, growth);
  }

  /** A new id far ahead would drag the time of every later post with it. And new ids take up room. */
  private async checkNewIds(queue: Queue, partitions: Map<number, MessageId[]>): Promise<void> {
    const { store, clock } = this.context;
    const latest = clock.now() + MAX_PUT_AHEAD_SECONDS * 1000;
    let newCount = 0;
    for (const [partition, ids] of partitions) {
      for (const id of ids) {
        const isAhead = millisecondsOf(id) > latest;
        if (!isAhead && queue.maxSize === undefined) continue;
        if ((await store.logs.get(queue, partition, [id])).length > 0) continue;
        if (isAhead) throw fail.badMessageId(`${formatId(id)} is over ${MAX_PUT_AHEAD_SECONDS} seconds in the future`);
        newCount++;
      }
    }
    const { maxSize } = queue;
    if (maxSize !== undefined && newCount > 0 && (await sizeOfQueue(this.context, queue)) + newCount > maxSize) {
      throw fail.queueFull(maxSize);
    }
  }
}
