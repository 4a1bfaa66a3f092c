import { idsByPartition, type StoredMessage } from "../../model/message.ts";
import type { Group, Queue } from "../../model/records.ts";
import type { Logs } from "../../store/store.ts";
import { chunksByWeight, joined, sumOf } from "../../support/collections.ts";
import { HEAP_BYTES_PER_CHARACTER } from "../memory.ts";
import { chargedAttemptsOf, isUsedUp } from "./attempts.ts";
import { type Backlog, FETCH_BYTES } from "./backlog.ts";
import { type GroupRules, isUnused, keepsUntilDone } from "./group-rules.ts";
import { type Entry, keyOf, partitionOf, refOf } from "./ledger/entry.ts";
import type { Ledger } from "./ledger/ledger.ts";
import type { Ending } from "./ledger/outcomes.ts";

/** How long a server has to move a dead letter before any server may try again. */
export const MOVE_MS = 30_000;
/** Counting every message as at least this large also bounds how many are fetched at once. */
const MIN_FETCH_WEIGHT = 2048;

/** An operation stops adding to a commit at this size, which keeps it well under Cassandra's 16 MiB. */
export const COMMIT_BYTES = 4 * 2 ** 20;

export const isFull = ({ dirtyBytes }: Ledger, maxBytes = COMMIT_BYTES): boolean => dirtyBytes >= maxBytes;

/** Applies a change to items in order until the commit is full, and always to the first. Returns how many it did. */
export async function whileRoom<Item>(
  ledger: Ledger,
  items: readonly Item[],
  change: (item: Item) => Promise<void>,
  maxBytes = COMMIT_BYTES,
): Promise<number> {
  let done = 0;
  for (const item of items) {
    await change(item);
    done++;
    if (isFull(ledger, maxBytes)) break;
  }
  return done;
}

/** What one operation on a ledger works with. The operation may be run again on a newer ledger. */
export interface Transaction {
  queue: Queue;
  group: Group;
  rules: GroupRules;
  now: number;
  ledger: Ledger;
  logs: Logs;
  backlog: Backlog;
  /** Entries that this operation gave up on. Its caller moves them once the ledger is committed. */
  dying: Entry[];
  /** Entries that it finished, whose messages can go once the other groups have finished too. */
  finished: Entry[];
}

type Fetchable = Pick<Entry, "key" | "size">;

const fetchWeightOf = ({ size }: Fetchable): number => Math.max(size, MIN_FETCH_WEIGHT);

/** The memory that `withMessages` needs for these entries. */
export function fetchMemoryOf(entries: readonly Entry[]): number {
  const largest = entries.reduce((most, { size }) => Math.max(most, size), FETCH_BYTES);
  return Math.min(sumOf(entries, fetchWeightOf), largest) * HEAP_BYTES_PER_CHARACTER;
}

/** The messages of some entries, a bounded amount at a time. A message that is gone comes as undefined. */
export async function* withMessages<Item extends Fetchable>(
  { logs, queue }: Pick<Transaction, "logs" | "queue">,
  entries: readonly Item[],
): AsyncGenerator<[Item, StoredMessage | undefined][], undefined> {
  for (const run of chunksByWeight(entries, FETCH_BYTES, fetchWeightOf)) {
    const partitions = idsByPartition(run.map((entry) => refOf(entry.key)));
    const fetches = [...partitions].map(([partition, ids]) => logs.get(queue, partition, ids));
    const messages = new Map(joined(await Promise.all(fetches)).map((message) => [keyOf(message), message]));
    yield run.map((entry) => [entry, messages.get(entry.key)]);
  }
}

/** Starts an entry on its way to the dead-letter queue. The caller moves it after the commit. */
export async function markDying(tx: Transaction, entry: Entry): Promise<void> {
  const dying: Entry = { ...entry, state: "dying", until: tx.now + MOVE_MS };
  await tx.ledger.set(dying);
  tx.dying.push(dying);
}

/** Makes a message available again at a time, unless it has used up its reservations. */
export function giveBack(tx: Transaction, entry: Entry, availableAt: number): Promise<void> {
  if (isUsedUp(entry, tx.rules)) return markDying(tx, entry);
  return tx.ledger.set({ ...entry, state: availableAt > tx.now ? "delayed" : "ready", until: availableAt });
}

/** Drops an entry, and keeps its outcome if its message asked for that. `result` is JSON. */
export function end({ ledger, now }: Transaction, entry: Entry, state: Ending, result?: string): Promise<void> {
  const { key, keepSeconds, error, progress } = entry;
  if (!keepSeconds) return ledger.delete(key);
  const attempts = chargedAttemptsOf(entry);
  const outcome = { key, state, attempts, error, progress, result, endedAt: now, keepSeconds };
  return ledger.outcomes.set(outcome).then(() => ledger.delete(key));
}

/** Ends the group's concern with a message. */
export function finishWith(tx: Transaction, entry: Entry, state: Ending, result?: string): Promise<void> {
  const { ledger, rules, queue, finished } = tx;
  if (rules.consumes) ledger.removeMessage(refOf(entry.key));
  else if (keepsUntilDone(queue)) finished.push(entry);
  return end(tx, entry, state, result);
}

/** Counts messages that were deleted before the group finished them. */
export function countCancelled({ ledger, queue, group }: Transaction, count: number): void {
  if (count > 0 && !isUnused(queue, group)) ledger.record({ cancelled: (ledger.figures.cancelled ?? 0) + count });
}

/** Drops the entry of a message that was deleted. */
export async function cancel(tx: Transaction, entry: Entry): Promise<void> {
  // A job that ended during an export is imported with both its entry and its outcome.
  if (entry.keepSeconds && (await tx.ledger.outcomes.get(entry.key, tx.now))) return tx.ledger.delete(entry.key);
  countCancelled(tx, 1);
  // One that was on its way to the dead-letter queue has already been shown as dead.
  return end(tx, entry, entry.state === "dying" ? "dead" : "cancelled");
}

/** Drops an entry whose message is gone. If it expired, the next audit counts it. */
export function forgetGone(tx: Transaction, entry: Entry): Promise<void> {
  if (entry.expiresAt > tx.now) return cancel(tx, entry);
  tx.ledger.account(partitionOf(entry.key), -1);
  return tx.ledger.delete(entry.key);
}
