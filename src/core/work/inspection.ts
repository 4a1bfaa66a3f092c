import { BEGINNING, END, type MessageId, millisecondsOf } from "../../model/ids.ts";
import type { MessageRef } from "../../model/message.ts";
import type { Group, Queue } from "../../model/records.ts";
import { mapConcurrently, oneTo, sumOf } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { Queues } from "../queues.ts";
import { worstPageBytes } from "../read/pages.ts";
import { accountFor } from "../tenants/accounts.ts";
import type { Expiry } from "./expiry.ts";
import type { Membership } from "./group-rules.ts";
import { groupsOf } from "./group-rules.ts";
import { indexDeferred } from "./indexing.ts";
import type { Lapses } from "./lapses.ts";
import { type Entry, formatReservation, isHeld, keyOf, refOf } from "./ledger/entry.ts";
import { LetterCounts } from "./letter-counts.ts";
import type { Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

const AT_ONCE = 8;

export interface WorkCounts {
  ready: number;
  reserved: number;
  delayed: number;
}

export interface GroupStats extends WorkCounts {
  group: Group;
  /** A part of `delayed`. */
  retrying: number;
  reservations: number;
  cancelled: number;
  acked: number;
  lapsed: number;
  expired: number;
  debounced: number;
  partitions: (WorkCounts & { position: MessageId })[];
}

export interface PartitionStats {
  size: number;
  total: number;
  oldestAgeMs: number | undefined;
}

export interface QueueStats extends PartitionStats {
  /** Its letters in its dead-letter queue. */
  dead: number;
  partitions: PartitionStats[];
  groups: GroupStats[];
}

export interface ListedReservation extends MessageRef {
  reservationId: string;
  count: number;
  since: number;
  until: number;
}

/** Looks at queues and groups without taking anything from them. */
export class Inspection {
  private readonly letterCounts: LetterCounts;

  constructor(
    private readonly context: Context,
    queues: Queues,
    private readonly transactions: Transactions,
    private readonly lapses: Lapses,
    private readonly expiry: Expiry,
  ) {
    this.letterCounts = new LetterCounts(context, queues);
  }

  async queueStats(queue: Queue): Promise<QueueStats> {
    await this.expiry.count(queue, groupsOf(queue));
    // Groups come first, because catching up may move dead letters out.
    const groups = await mapConcurrently(groupsOf(queue), AT_ONCE, (group) => this.countWork({ queue, group }));
    const partitions = await mapConcurrently(oneTo(queue.partitions), AT_ONCE, (partition) =>
      this.partitionStats(queue, partition),
    );
    const ages = partitions.flatMap((partition) => partition.oldestAgeMs ?? []);
    return {
      dead: await this.letterCounts.of(queue),
      size: sumOf(partitions, (partition) => partition.size),
      total: sumOf(partitions, (partition) => partition.total),
      oldestAgeMs: ages.length > 0 ? Math.max(...ages) : undefined,
      partitions,
      groups,
    };
  }

  async groupStats(membership: Membership): Promise<GroupStats> {
    await this.expiry.count(membership.queue, [membership.group]);
    return this.countWork(membership);
  }

  private async countWork(membership: Membership): Promise<GroupStats> {
    const { queue, group } = membership;
    const { logs } = this.context.store;
    const numbers = oneTo(queue.partitions);
    const heads = await mapConcurrently(numbers, AT_ONCE, (partition) => logs.head(queue, partition));
    const { progress, ...totals } = await this.lapses.onceCaughtUp(membership, async (tx) => {
      const { ledger } = tx;
      for (const [index, { lastDeferred }] of heads.entries()) {
        const behind = lastDeferred > ledger.progressIn(index + 1).deferred;
        if (behind && !(await indexDeferred(tx, [index + 1])).isFinished) return undefined;
      }
      const { acked, lapsed, expired = 0, debounced = 0, cancelled = 0, reservations = 0 } = ledger.figures;
      return {
        acked,
        lapsed,
        expired,
        debounced,
        cancelled,
        reservations,
        retrying: ledger.retryingCount,
        progress: numbers.map((partition) => ({ partition, ...ledger.progressIn(partition) })),
      };
    });

    const partitions = await mapConcurrently(
      progress,
      AT_ONCE,
      async ({ partition, direct, ready, offered = 0, parked = 0, reserved, delayed }) => {
        const unseen = await logs.count(queue, partition, direct, "direct");
        return { position: direct, ready: ready + offered + parked + unseen, reserved, delayed };
      },
    );
    const total = (state: keyof WorkCounts): number => sumOf(partitions, (partition) => partition[state]);
    return {
      group,
      ...totals,
      partitions,
      ready: total("ready"),
      reserved: total("reserved"),
      delayed: total("delayed"),
    };
  }

  /** What a group has held for at least `olderThanMs`, in message order. */
  async reservations({ queue, group }: Membership, olderThanMs: number, limit: number): Promise<ListedReservation[]> {
    const entries = await this.transactions.view({
      queue,
      group,
      apply: ({ ledger, now }) =>
        ledger.find({
          limit,
          mayMatch: ({ reserved = 0 }) => reserved > 0,
          matches: (entry) => isHeld(entry, now) && Math.max(0, now - (entry.since ?? now)) >= olderThanMs,
        }),
    });
    return entries.map(({ key, nonce = "", count, since = 0, until }) => ({
      ...refOf(key),
      reservationId: formatReservation({ groupId: group.id, key, nonce }),
      count,
      since,
      until,
    }));
  }

  /** A group's entry for each message, if it has one. */
  entries({ queue, group }: Membership, refs: readonly MessageRef[]): Promise<(Entry | undefined)[]> {
    const apply = async ({ ledger }: Transaction): Promise<(Entry | undefined)[]> => {
      const entries: (Entry | undefined)[] = [];
      for (const ref of refs) entries.push(await ledger.get(keyOf(ref)));
      return entries;
    };
    return this.transactions.view({ queue, group, apply });
  }

  private async partitionStats(queue: Queue, partition: number): Promise<PartitionStats> {
    const { store, clock, memory, limits } = this.context;
    const range = { after: BEGINNING, through: END, descending: false, limit: 1, maxBytes: 1 };
    const readOldest = async () => (await store.logs.read(queue, partition, range)).messages[0]?.id;
    const [size, { total }, oldest] = await Promise.all([
      store.logs.count(queue, partition, BEGINNING),
      store.logs.head(queue, partition),
      memory.using(accountFor(queue.application, "server"), "pages", worstPageBytes(limits, 0), readOldest),
    ]);
    return { size, total, oldestAgeMs: oldest && Math.max(0, clock.now() - millisecondsOf(oldest)) };
  }
}
