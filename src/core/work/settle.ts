// What a holder can do with a reservation.

import { MAX_ERROR_CHARACTERS } from "../../model/limits.ts";
import { withTtlFrom } from "../../model/message.ts";
import { groupBy } from "../../support/collections.ts";
import { withRelease } from "./attempts.ts";
import { checkAgainstLog } from "./catch-up.ts";
import { type Entry, formatReservation, isHeld, partitionOf, type Reservation, refOf } from "./ledger/entry.ts";
import { finishWith, giveBack, markDying, type Transaction, whileRoom } from "./transaction.ts";

/** Does whatever the log needs for some entries, and returns the change to make to each. */
export type Settlement = (tx: Transaction, held: readonly Entry[]) => Promise<(entry: Entry) => Promise<void>>;

/** JSON texts, by reservation id. */
export type Reports = ReadonlyMap<string, string>;

export interface ReleaseOptions {
  progress?: Reports | undefined;
  delaySeconds?: number | undefined;
  error?: string | undefined;
  /** The reservation does not count towards `max_reservations`. */
  silent?: boolean | undefined;
  /** Gives up on the message now. */
  dead?: boolean | undefined;
}

export interface AckOptions {
  progress?: Reports | undefined;
  results?: Reports | undefined;
  /** Told of a result that has nowhere to go, because its message keeps none. */
  onUnkept?(): void;
}

export interface TouchOptions {
  progress?: Reports | undefined;
  timeoutSeconds?: number | undefined;
  /** The message is about to run with nothing beside it, so a lapse from now on may be its own doing. False ends that. */
  alone?: boolean | undefined;
}

const reportOn = ({ group }: Transaction, { key, nonce = "" }: Entry, reports: Reports): string | undefined =>
  reports.get(formatReservation({ groupId: group.id, key, nonce }));

/** The same settlement, of entries that first take their holders' latest progress. */
export function withProgress(settlement: Settlement, progress: Reports | undefined): Settlement {
  if (!progress) return settlement;
  return async (tx, held) => {
    const change = await settlement(tx, held);
    return (entry) => change({ ...entry, progress: reportOn(tx, entry, progress) ?? entry.progress });
  };
}

export function ack({ results, onUnkept }: AckOptions): Settlement {
  return async (tx, held) => {
    await tx.ledger.keys.preloadSuccessors(held);
    return (entry) => {
      const result = results && reportOn(tx, entry, results);
      if (result !== undefined && !entry.keepSeconds) onUnkept?.();
      tx.ledger.record({ acked: tx.ledger.figures.acked + 1 });
      return finishWith(tx, entry, "done", result);
    };
  };
}

/** With a `nonce`, the reservations get new ids and the old ones go stale. */
export function touch({ timeoutSeconds, alone }: TouchOptions, nonce?: string): Settlement {
  return async ({ ledger, rules, now }) => {
    const until = now + (timeoutSeconds ?? rules.timeoutSeconds) * 1000;
    const holderOf = ({ holder }: Entry): Entry["holder"] =>
      alone ? "alone" : alone === false && holder === "alone" ? "isolating" : holder;
    return (entry) => ledger.set({ ...entry, until, nonce: nonce ?? entry.nonce, holder: holderOf(entry) });
  };
}

export function hold(seconds: number): Settlement {
  return async (tx, held) => {
    const until = tx.now + seconds * 1000;
    const expiries = await outlastDelay(tx, held, until);
    return (entry) => tx.ledger.set({ ...entry, until, expiresAt: expiries.get(entry.key) ?? entry.expiresAt });
  };
}

export function release({ delaySeconds = 0, error, silent, dead }: ReleaseOptions): Settlement {
  // A well-formed copy. A slice would keep all that was sent in memory, for as long as the entry's page is kept.
  const lastError = error && Buffer.from(error.slice(0, MAX_ERROR_CHARACTERS)).toString();
  return async (tx, held) => {
    const availableAt = tx.now + Math.round(delaySeconds * 1000);
    const expiries = dead ? undefined : await outlastDelay(tx, held, availableAt);
    return (entry) => {
      const released: Entry = {
        ...withRelease(entry, !silent),
        error: lastError ?? entry.error,
        expiresAt: expiries?.get(entry.key) ?? entry.expiresAt,
      };
      return dead ? markDying(tx, released) : giveBack(tx, released, availableAt);
    };
  };
}

/** Settles those of some reservations that are held, until the commit is full. `rest` are held and not yet settled. */
export async function settleHeld(
  tx: Transaction,
  claimed: readonly Reservation[],
  settlement: Settlement,
): Promise<{ settled: Reservation[]; rest: Reservation[] }> {
  const held: Reservation[] = [];
  const entries: Entry[] = [];
  for (const reservation of claimed) {
    let entry = await tx.ledger.get(reservation.key);
    if (entry?.nonce !== reservation.nonce) continue;
    // Another group may have restarted the message's TTL.
    if (entry.expiresAt <= tx.now) [entry] = await checkAgainstLog(tx, [entry]);
    if (!entry || !isHeld(entry, tx.now)) continue;
    held.push(reservation);
    entries.push(entry);
  }
  const done = await whileRoom(tx.ledger, entries, await settlement(tx, entries));
  return { settled: held.slice(0, done), rest: held.slice(done) };
}

/** Restarts, from the end of a delay, the TTL of the messages that would not live to see it. */
async function outlastDelay(
  tx: Transaction,
  entries: readonly Entry[],
  availableAt: number,
): Promise<Map<string, number>> {
  const expiries = new Map<string, number>();
  const tooShort = entries.filter((entry) => entry.expiresAt <= availableAt);
  for (const [partition, group] of groupBy(tooShort, (entry) => partitionOf(entry.key))) {
    const keys = new Map(group.map(({ key }) => [refOf(key).id, key]));
    await tx.logs.revise(tx.queue, partition, [...keys.keys()], (id, current) => {
      if (!current) return undefined;
      const next = current.expiresAt > availableAt ? current : withTtlFrom(current, availableAt);
      expiries.set(keys.get(id) as string, next.expiresAt);
      return next;
    });
  }
  return expiries;
}
