import type { Group, Queue } from "../../model/records.ts";
import { Batcher } from "../../store/batcher.ts";
import { CONFLICT, retryConflicts } from "../../store/conflicts.ts";
import type { LedgerRoot } from "../../store/store.ts";
import { itemAt, sumOf } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { Notifier } from "../post/notifier.ts";
import { topics } from "../signals.ts";
import { accountFor } from "../tenants/accounts.ts";
import { NEVER } from "../timers.ts";
import type { Usage } from "../usage/usage.ts";
import { lapsesMayKill } from "./attempts.ts";
import { Backlog } from "./backlog.ts";
import { rulesOf } from "./group-rules.ts";
import type { Entry } from "./ledger/entry.ts";
import { Ledger } from "./ledger/ledger.ts";
import { StalePage } from "./ledger/tree.ts";
import { LacksMemory, ledgerPageReader, RecentPages } from "./ledger-pages.ts";
import { nextClearingAt } from "./outcome-expiry.ts";
import { isFull, type Transaction, whileRoom } from "./transaction.ts";

/** About how many entries one commit may change. */
const ENTRIES_PER_COMMIT = 2000;
const MIN_WEIGHT = 4;
/** However small the memory budget, a look may take this much, which is more than any step of the server's own needs. */
const MIN_VIEW_BYTES = 32 * 2 ** 20;

export interface Operation<Result> {
  queue: Queue;
  group: Group;
  /** Applies the operation to a working copy. It must not throw, except when the store does. */
  apply(tx: Transaction): Promise<Result>;
  /** About how many entries it changes. */
  weight: number;
  /** How many messages it wants from the backlog. */
  demand?: number;
}

export interface Outcome<Result> {
  result: Result;
  dying: Entry[];
  finished: Entry[];
  /** When time alone will next change the ledger. */
  nextChange: number;
}

/** An outcome whose caller, and no other, must still wait for the messages that it removed to go. */
interface Committed extends Outcome<unknown> {
  removal: Promise<unknown> | undefined;
  /** Undefined if there was nothing to commit. */
  written: LedgerRoot | undefined;
}

type Applied = Omit<Outcome<unknown>, "nextChange"> & { removes: boolean };

type FinishListener = (queue: Queue, entries: readonly Entry[]) => Promise<void>;

/**
 * Runs operations on groups' ledgers. The operations that wait for a ledger are applied to one copy and committed
 * together, on condition that no other server committed meanwhile; if one did, they are applied again. That condition
 * is all that stands between two workers and one message.
 */
export class Transactions {
  private readonly batcher = new Batcher<Operation<unknown>, Committed | undefined>({
    flush: (operations, [previous]) => this.execute(operations, true, previous?.written),
    shareOf: ({ weight }) => Math.max(weight, MIN_WEIGHT) / ENTRIES_PER_COMMIT,
  });

  private readonly recentPages = new RecentPages();
  private onFinished: FinishListener | undefined;

  constructor(
    private readonly context: Context,
    private readonly usage: Usage,
    private readonly notifier: Notifier,
  ) {}

  /** Sets the one listener that hears what a group has finished with in an `until_done` queue. It must not reject. */
  whenFinished(listener: FinishListener): void {
    this.onFinished = listener;
  }

  async run<Result>(operation: Operation<Result>): Promise<Outcome<Result>> {
    for (;;) {
      // There is no outcome if the operations ahead filled the commit.
      const outcome = await this.batcher.submit(`${operation.queue.id} ${operation.group.id}`, operation);
      if (!outcome) continue;
      if (outcome.removal) await outcome.removal;
      if (outcome.finished.length > 0) await this.onFinished?.(operation.queue, outcome.finished);
      return outcome as Outcome<Result>;
    }
  }

  /** Makes a change for each item, in as many commits as that takes. */
  async runEach<Item>(
    { queue, group }: Pick<Transaction, "queue" | "group">,
    items: readonly Item[],
    change: (tx: Transaction, item: Item) => Promise<void>,
  ): Promise<void> {
    for (let rest = items; rest.length > 0; ) {
      const apply = (tx: Transaction): Promise<number> => whileRoom(tx.ledger, rest, (item) => change(tx, item));
      rest = rest.slice((await this.run({ queue, group, weight: rest.length, apply })).result);
    }
  }

  /** Runs an operation on a copy that is then thrown away. */
  async view<Result>(operation: Omit<Operation<Result>, "weight">): Promise<Result> {
    return itemAt(await this.execute([{ ...operation, weight: 0 }], false), 0).result as Result;
  }

  /** `justWritten` is the root of a commit that has only now ended, which is hardly ever worth reading again. */
  private async execute(
    operations: readonly Operation<unknown>[],
    commit: boolean,
    justWritten?: LedgerRoot,
  ): Promise<Committed[]> {
    const { store, clock, memory, limits } = this.context;
    const latest = itemAt(operations, -1);
    const allocation = memory.allocate(accountFor(latest.queue.application, "server"), "ledgers");
    const maxBytes = commit ? Number.POSITIVE_INFINITY : Math.max(limits.maxBufferedBytes / 2, MIN_VIEW_BYTES);
    const keyRules = { limit: rulesOf(latest.queue, latest.group).maxReservedPerKey, now: () => clock.now() };
    let stalePages = 0;
    let tries = 0;
    // One stale page is just another server's commit.
    const readRoot = (): Promise<LedgerRoot> => store.ledgers.root(latest.queue, latest.group.id, stalePages > 1);
    const attempt = async (): Promise<Committed[] | typeof CONFLICT> => {
      try {
        const assumed = tries++ === 0 ? justWritten : undefined;
        const root = assumed ?? (await readRoot());
        const rules = { yields: commit || stalePages === 0, maxBytes };
        const readPage = ledgerPageReader(this.context, latest, allocation, rules);
        const ledger = new Ledger(root, readPage, keyRules, commit ? this.recentPages.take(latest, root) : undefined);
        const outcomes = await this.attempt(operations, ledger, commit);
        // Without a commit, no condition has shown that the root was still the latest.
        const isUnproven = assumed && outcomes !== CONFLICT && !outcomes[0]?.written;
        return isUnproven && (await readRoot()).version !== assumed.version ? CONFLICT : outcomes;
      } catch (error) {
        if (error instanceof LacksMemory) await allocation.ensure(error.bytes);
        else if (error instanceof StalePage) stalePages++;
        else throw error;
        return CONFLICT;
      }
    };
    return retryConflicts(attempt).finally(() => allocation.free());
  }

  private async attempt(
    operations: readonly Operation<unknown>[],
    ledger: Ledger,
    commit: boolean,
  ): Promise<Committed[] | typeof CONFLICT> {
    const { store, timers, signals, clock } = this.context;
    const { ledgers } = store;
    const { queue: latest, group: latestGroup } = itemAt(operations, -1);
    const { id } = latestGroup;
    const applied = await this.applyAll(operations, ledger);

    const change = commit && ledger.finish();
    let removal: Promise<boolean> | undefined;
    if (change) {
      const mayDie = lapsesMayKill(ledger, rulesOf(latest, latestGroup)) && ledger.reservedCount > 0;
      // Stored first, so that a message reaches its dead-letter queue even if this server does not live to move it.
      if (mayDie || applied.some(({ dying }) => dying.length > 0)) await timers.trySet(latest);
      const clearAt = ledger.hasChangedOutcomes ? nextClearingAt(ledger, clock.now()) : NEVER;
      if (clearAt !== NEVER) await timers.trySet(latest, clearAt);
      const isCommitted = await new Promise<boolean>((resolve, reject) => {
        removal = ledgers.commit(latest, id, change, () => resolve(true));
        if (change.finished.length > 0 || ledger.hasChangedOutcomes)
          removal = removal.finally(() => this.usage.shrank(latest));
        removal.then(resolve, reject);
      });
      if (!isCommitted) return CONFLICT;
      if (mayDie) timers.wake(latest, ledger.nextLapse);
      if (ledger.keys.hasOffered) this.notifier.workFreed({ queue: latest, group: latestGroup });
      for (const key of ledger.followed) signals.notify(topics.job(latest, key), topics.status(latest, key));
    }
    const written = change ? { version: change.basedOn + 1, text: change.root } : undefined;
    if (commit) this.recentPages.keep({ queue: latest, group: latestGroup }, written ?? ledger.stored, ledger.parsed);
    const { nextChange } = ledger;
    return applied.map(({ removes, ...outcome }) => ({
      ...outcome,
      nextChange,
      written,
      removal: removes ? removal : undefined,
    }));
  }

  /** Applies operations in order until the commit is full. */
  private async applyAll(operations: readonly Operation<unknown>[], ledger: Ledger): Promise<Applied[]> {
    const { clock, scheduler } = this.context;
    const account = accountFor(itemAt(operations, 0).queue.application, "server");
    const backlog = new Backlog(
      this.context,
      account,
      sumOf(operations, ({ demand = 0 }) => demand),
    );
    const { logs } = backlog;
    const applied: Applied[] = [];
    try {
      for (const { queue, group, apply } of operations) {
        if (scheduler.isDue) await scheduler.turn(account.key);
        const rules = rulesOf(queue, group);
        // Operations that share a commit may have begun on either side of a change to the limit.
        ledger.keys.limitTo(rules.maxReservedPerKey);
        const tx: Transaction = {
          queue,
          group,
          rules,
          now: clock.now(),
          ledger,
          logs,
          backlog,
          dying: [],
          finished: [],
        };
        const { removalCount } = ledger;
        const result = await apply(tx);
        applied.push({ result, dying: tx.dying, finished: tx.finished, removes: ledger.removalCount > removalCount });
        if (isFull(ledger)) break;
      }
      return applied;
    } finally {
      backlog.close();
    }
  }
}
