import { LRUCache } from "lru-cache";
import { END } from "../../model/ids.ts";
import type { Group, Queue } from "../../model/records.ts";
import type { Audit } from "../../store/store.ts";
import { chunks, itemAt, mapConcurrently, oneTo, sumOf } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import { type Chore, NEVER } from "../timers.ts";
import { forgetExpired } from "./catch-up.ts";
import { groupsOf, isUnused, isWorked, type Membership } from "./group-rules.ts";
import { nextWorkAt } from "./pending.ts";
import { countCancelled, type Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

const AT_ONCE = 8;
/** While a queue's messages keep expiring, they are counted only this often, unless someone asks for its stats. */
const RECOUNT_MS = 60_000;
const NONE_AHEAD = { direct: END, deferred: END };

/**
 * Counts the messages that expire before a group has finished with them. No store says which message expired, so an
 * audit finds how many the group can no longer account for. That is taken as expiry only as far as the store's own
 * count has risen, so a delete or a purge is never mistaken for it. During a purge, the rest is taken as cancelled.
 */
export class Expiry {
  private readonly recountAt = new LRUCache<string, number>({ max: 10_000 });
  private readonly warning: QueueWarning;

  constructor(
    private readonly context: Context,
    private readonly transactions: Transactions,
    private readonly onExpired?: (count: number) => void,
  ) {
    this.warning = new QueueWarning(
      context.logger,
      "Messages expired before they were worked. To keep them, set the queue's retention to until_done",
    );
  }

  readonly chore: Chore = async (queue) => {
    if (!isWorked(queue)) return NEVER;
    const now = this.context.clock.now();
    const groups = groupsOf(queue).filter((group) => !isUnused(queue, group));
    let next = this.recountAt.get(queue.id) ?? now;
    if (next <= now) {
      const { audited, nextExpiry } = await this.count(queue, groups);
      if (audited) this.recountAt.set(queue.id, now + RECOUNT_MS);
      next = audited ? Math.max(nextExpiry, now + RECOUNT_MS) : nextExpiry;
      if (next === NEVER || !(await this.hasWork(queue, groups))) return NEVER;
    }
    return next;
  };

  /** Brings some groups' counts up to date. It costs no commit unless something has expired. */
  async count(queue: Queue, groups: readonly Group[]): Promise<{ audited: boolean; nextExpiry: number }> {
    if (queue.consistency === "weak") return { audited: false, nextExpiry: NEVER };
    const { store, clock } = this.context;
    const partitions = oneTo(queue.partitions);
    const audits = await mapConcurrently(partitions, AT_ONCE, (partition) =>
      store.logs.audit(queue, partition, NONE_AHEAD, clock.now()),
    );
    const counts = await mapConcurrently(groups, AT_ONCE, async (group) => {
      const apply = async (tx: Transaction): Promise<number[]> =>
        partitions.filter((partition) => isOutOfDate(tx, partition, itemAt(audits, partition - 1)));
      const outOfDate = await this.transactions.view({ queue, group, apply });
      await this.audit({ queue, group }, outOfDate);
      return outOfDate.length;
    });
    const nextExpiry = Math.min(...audits.map((audit) => audit.nextExpiry));
    return { audited: sumOf(counts, (count) => count) > 0, nextExpiry };
  }

  /** Audits a group whether or not anything has expired, so that it starts afresh from what was deleted. */
  async audit({ queue, group }: Membership, partitions = oneTo(queue.partitions)): Promise<void> {
    // A few at a time, since the group's workers wait meanwhile.
    for (const some of chunks(partitions, AT_ONCE)) {
      const apply = async (tx: Transaction): Promise<number | undefined> =>
        (await forgetExpired(tx)) ? countMissing(tx, some) : undefined;
      let expired: number | undefined;
      while (expired === undefined) expired = (await this.transactions.run({ queue, group, weight: 1, apply })).result;
      if (expired === 0 || isUnused(queue, group)) continue;
      this.onExpired?.(expired);
      this.warning.log(queue, { group: group.name, expired });
    }
  }

  /** Accounts for all that has gone so far, since a purge takes the evidence, and so that what goes next is its doing. */
  async beforePurge(queue: Queue): Promise<void> {
    if (queue.consistency === "weak") return;
    const apply = async ({ ledger }: Transaction): Promise<void> => ledger.record({ isPurging: true });
    await mapConcurrently(groupsOf(queue), AT_ONCE, async (group) => {
      await this.audit({ queue, group });
      await this.transactions.run({ queue, group, weight: 1, apply });
    });
  }

  private async hasWork(queue: Queue, groups: readonly Group[]): Promise<boolean> {
    for (const group of groups)
      if ((await this.transactions.view({ queue, group, apply: nextWorkAt })) < NEVER) return true;
    return false;
  }
}

function isOutOfDate({ ledger }: Transaction, partition: number, { total, expired }: Audit): boolean {
  const { accounted, storeExpired = 0 } = ledger.progressIn(partition);
  return total > 0 && (accounted === undefined || storeExpired !== expired);
}

/** Messages that went before a group had finished with them. */
interface Missing {
  expired: number;
  removed: number;
}

/** Accounts for everything in some partitions as it now stands. Returns what was not accounted for until now. */
export async function rebalance(tx: Transaction, partitions: readonly number[]): Promise<Missing> {
  const { ledger, logs, queue, rules, now } = tx;
  const counts = await mapConcurrently(partitions, AT_ONCE, async (partition): Promise<Missing> => {
    const { direct, deferred, accounted, storeExpired = 0 } = ledger.progressIn(partition);
    const { total, ahead, expired } = await logs.audit(queue, partition, { direct, deferred }, now);
    if (accounted === total - ahead && storeExpired === expired) return { expired: 0, removed: 0 };
    ledger.recordAudit(partition, { accounted: total - ahead, storeExpired: expired });
    // With no earlier audit, it is only known of a group that deletes what it finishes that the rest was unfinished.
    const missing = Math.max(0, total - ahead - (accounted ?? (rules.consumes ? 0 : total)));
    const byExpiry = Math.max(0, Math.min(missing, expired - storeExpired));
    return { expired: byExpiry, removed: missing - byExpiry };
  });
  return { expired: sumOf(counts, ({ expired }) => expired), removed: sumOf(counts, ({ removed }) => removed) };
}

/** Returns how many had expired. */
async function countMissing(tx: Transaction, partitions: readonly number[]): Promise<number> {
  const { ledger } = tx;
  const { expired, removed } = await rebalance(tx, partitions);
  if (expired > 0) ledger.record({ expired: (ledger.figures.expired ?? 0) + expired });
  if (ledger.figures.isPurging) countCancelled(tx, removed);
  return expired;
}

/** Counts the messages that a purge took before the group had come to them. */
export async function endPurge(tx: Transaction, partitions: readonly number[]): Promise<void> {
  const { expired, removed } = await rebalance(tx, partitions);
  countCancelled(tx, expired + removed);
  tx.ledger.record({ isPurging: undefined });
}
