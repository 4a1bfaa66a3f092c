import { LRUCache } from "lru-cache";
import type { MessageId } from "../../model/ids.ts";
import type { Draft, LaneRef, MessageRef } from "../../model/message.ts";
import type { Group, Queue } from "../../model/records.ts";
import { mapConcurrently } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import { topics } from "../signals.ts";
import { checkAgainstLog, forgetThrough, passTime } from "./catch-up.ts";
import { endPurge } from "./expiry.ts";
import { groupsOf, isWorked } from "./group-rules.ts";
import { type Indexed, indexDeferred } from "./indexing.ts";
import { type Entry, keyOf } from "./ledger/entry.ts";
import { countCancelled, isFull, type Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

const GROUPS_AT_ONCE = 8;

/** Keeps every group's ledger in step with what is done to the log, so that workers and stats find it up to date. */
export class LedgerSync {
  private readonly warning: QueueWarning;
  private readonly marked = new LRUCache<string, true>({ max: 10_000 });

  constructor(
    private readonly context: Context,
    private readonly transactions: Transactions,
  ) {
    this.warning = new QueueWarning(context.logger, "A group's ledger will catch up later");
  }

  /** Marks every ledger before the first keyed message can reach it, so that no version 1 server works that message. */
  async beforeKeyedPost(queue: Queue): Promise<void> {
    if (!this.context.store.shared || queue.consistency === "weak") return;
    const groups = `${queue.id} ${queue.groups.map(({ id }) => id)}`;
    if (this.marked.get(groups)) return;
    await this.inEveryGroup(queue, 1, async ({ ledger }) => {
      if (!ledger.figures.hasKeys) ledger.record({ hasKeys: true });
      return true;
    });
    this.marked.set(groups, true);
  }

  /**
   * The sender pays for indexing its messages, rather than the next worker, who must not have to get through one key's
   * backlog to find another's message. It does as many as it posted, and so no more of a rewound group's arrears.
   */
  async afterDeferredPost(queue: Queue, posted: readonly Draft[]): Promise<void> {
    if (queue.consistency === "weak") return;
    const partitions = [...new Set(posted.map(({ partition }) => partition))];
    const apply = async (tx: Transaction): Promise<Indexed> => {
      // No worker or timer will do this for a group that has never been served, and its entries would pile up.
      if (tx.ledger.figures.lastPartition === 0) await passTime(tx);
      return indexDeferred(tx, partitions);
    };
    const indexIn = async (group: Group): Promise<void> => {
      for (let left = posted.length; left > 0; ) {
        const { result } = await this.transactions.run({ queue, group, weight: left, apply });
        left = result.isFinished ? 0 : left - Math.max(result.count, 1);
      }
    };
    await mapConcurrently(groupsOf(queue), GROUPS_AT_ONCE, indexIn).catch((err: unknown) =>
      this.warning.log(queue, { err }),
    );
  }

  /** `deleted` are those of the messages that the edit deleted, which no group must later count as expired. */
  async afterEdit(queue: Queue, refs: readonly MessageRef[], deleted: readonly LaneRef[] = []): Promise<void> {
    let freedRoom = false;
    await this.ifPossible(queue, refs.length, async (tx) => {
      const entries: Entry[] = [];
      for (const key of new Set(refs.map(keyOf))) {
        const entry = await tx.ledger.get(key);
        if (entry) entries.push(entry);
      }
      if ((await checkAgainstLog(tx, entries)).length < entries.length) freedRoom = true;
      if (isFull(tx.ledger)) return false;
      accountForDeleted(tx, deleted);
      return true;
    });
    if (freedRoom) this.context.signals.notify(topics.work(queue));
  }

  async afterPurge(queue: Queue, heads: ReadonlyMap<number, MessageId>): Promise<void> {
    await this.inEveryGroup(queue, Number.POSITIVE_INFINITY, async (tx) => {
      for (const [partition, head] of heads) {
        while (!(await forgetThrough(tx, partition, head))) if (isFull(tx.ledger)) return false;
      }
      if (queue.consistency !== "weak") await endPurge(tx, [...heads.keys()]);
      return true;
    });
    this.context.signals.notify(topics.work(queue));
  }

  /** The write that this follows has succeeded, and a worker would catch up by itself, so a failure is only logged. */
  private async ifPossible(queue: Queue, weight: number, step: (tx: Transaction) => Promise<boolean>): Promise<void> {
    await this.inEveryGroup(queue, weight, step).catch((err: unknown) => this.warning.log(queue, { err }));
  }

  private async inEveryGroup(queue: Queue, weight: number, step: (tx: Transaction) => Promise<boolean>): Promise<void> {
    await mapConcurrently(groupsOf(queue), GROUPS_AT_ONCE, async (group) => {
      while (!(await this.transactions.run({ queue, group, weight, apply: step })).result);
    });
  }
}

function accountForDeleted(tx: Transaction, deleted: readonly LaneRef[]): void {
  const { ledger, queue } = tx;
  // Readers that delete what they have read are spared the commit. With no workers, the store's own count is the answer.
  if (!isWorked(queue)) return;
  const unseen = deleted.filter(({ partition, id, lane }) => id > ledger.progressIn(partition)[lane]);
  for (const { partition } of unseen) ledger.account(partition, 1);
  countCancelled(tx, unseen.length);
}
