// Brings a ledger up to date with the clock and with the log. Each step is bounded, and says whether it finished.

import type { MessageId } from "../../model/ids.ts";
import { withLapse } from "./attempts.ts";
import { type Entry, keysThrough, nextChangeOf } from "./ledger/entry.ts";
import {
  COMMIT_BYTES,
  forgetGone,
  giveBack,
  isFull,
  markDying,
  type Transaction,
  whileRoom,
  withMessages,
} from "./transaction.ts";

export const STEP_ENTRIES = 1000;
/** Half a commit, which leaves room for the reservation that the step comes before. */
const STEP_BYTES = COMMIT_BYTES / 2;
export const LAPSE_ERROR = "The reservation lapsed";

/** Lapses reservations, ends delays, and forgets messages that have expired. */
export async function passTime(tx: Transaction): Promise<boolean> {
  const { ledger, now } = tx;
  const findDue = (limit: number): Promise<Entry[]> =>
    ledger.find({
      limit,
      maxBytes: STEP_BYTES,
      mayMatch: (summary) => summary.nextChange <= now,
      matches: (entry) => nextChangeOf(entry) <= now,
    });
  const due = await findDue(STEP_ENTRIES);
  if (due.length === 0) return true;
  const living = await checkAgainstLog(
    tx,
    due.filter((entry) => entry.expiresAt <= now),
  );
  const ripe = [...due.filter(({ expiresAt }) => expiresAt > now), ...living].filter(
    ({ state, until }) => state !== "ready" && until <= now,
  );
  await whileRoom(ledger, ripe, (entry) => moveOn(tx, entry), STEP_BYTES);
  return (await findDue(1)).length === 0;
}

/** Only forgets the messages that have expired. */
export async function forgetExpired(tx: Transaction): Promise<boolean> {
  const expired = await tx.ledger.find({
    limit: STEP_ENTRIES,
    maxBytes: STEP_BYTES,
    mayMatch: (summary) => summary.nextChange <= tx.now,
    matches: (entry) => entry.expiresAt <= tx.now,
  });
  await checkAgainstLog(tx, expired);
  return expired.length === 0;
}

function moveOn(tx: Transaction, entry: Entry): Promise<void> {
  const { ledger, now } = tx;
  if (entry.state === "dying") return markDying(tx, entry);
  // It keeps the time at which it came due, which debounce goes by.
  if (entry.state === "delayed") return giveBack(tx, entry, entry.until);
  ledger.record({ lapsed: ledger.figures.lapsed + 1 });
  return giveBack(tx, withLapse({ ...entry, error: entry.error ?? LAPSE_ERROR }), now);
}

/** Drops the entries whose messages are gone. Updates the others from their messages, and returns them. */
export async function checkAgainstLog(tx: Transaction, entries: readonly Entry[]): Promise<Entry[]> {
  const { ledger } = tx;
  const living: Entry[] = [];
  for await (const run of withMessages(tx, entries)) {
    await whileRoom(ledger, run, async ([entry, message]) => {
      if (!message) return forgetGone(tx, entry);
      const updated = { ...entry, expiresAt: message.expiresAt, size: message.size };
      living.push(updated);
      if (updated.expiresAt !== entry.expiresAt || updated.size !== entry.size) await ledger.set(updated);
    });
    if (isFull(ledger)) break;
  }
  return living;
}

/** Lets the keys get on that a raised limit has freed. */
export async function resumeKeys({ ledger }: Transaction): Promise<boolean> {
  const stalled = await ledger.keys.stalled(STEP_ENTRIES, STEP_BYTES);
  await whileRoom(ledger, stalled, (workKey) => ledger.keys.resume(workKey), STEP_BYTES);
  return stalled.length === 0;
}

/** Forgets a partition's messages up to a position, because they were purged. */
export async function forgetThrough(tx: Transaction, partition: number, id: MessageId): Promise<boolean> {
  const { ledger } = tx;
  const entries = await ledger.find({
    ...keysThrough(partition, id),
    limit: STEP_ENTRIES,
    maxBytes: STEP_BYTES,
    mayMatch: () => true,
    matches: () => true,
  });
  await whileRoom(ledger, entries, (entry) => forgetGone(tx, entry));
  return entries.length === 0;
}
