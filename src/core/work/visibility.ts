// Settling as SQS has it: a reservation only hides its message, so it stays good after it lapses, until another is made.

import type { Notifier } from "../post/notifier.ts";
import { withRelease } from "./attempts.ts";
import { checkAgainstLog } from "./catch-up.ts";
import type { DeadLetters } from "./dead-letters.ts";
import { type Membership, rulesOf } from "./group-rules.ts";
import { type Entry, isHeld, isParked, type Reservation } from "./ledger/entry.ts";
import { ack } from "./settle.ts";
import { giveBack, type Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

/** What came of a change. Only the first means that it was made. */
export type Verdict =
  | "changed"
  /** The reservation had lapsed, and could not be honoured. */
  | "lapsed"
  /** The message has been reserved again since. */
  | "superseded"
  /** The group has finished with the message, or given up on it. */
  | "gone";

export interface Hiding extends Reservation {
  /** Counted from now. With 0 the message is given back. */
  seconds: number;
}

export interface Lateness {
  /** Whether a reservation that has lapsed still counts, so long as no one holds its message. */
  allowsLate: boolean;
}

/** Each call is one commit, so it is for a few reservations at a time. Verdicts come in the order asked. */
export class Visibility {
  constructor(
    private readonly transactions: Transactions,
    private readonly deadLetters: DeadLetters,
    private readonly notifier: Notifier,
  ) {}

  /** Whoever was ever given a message may have done its work, so a late finish needs no more than that it is free. */
  finish(membership: Membership, reservations: readonly Reservation[], { allowsLate }: Lateness): Promise<Verdict[]> {
    const freesRoom = Number.isFinite(rulesOf(membership.queue, membership.group).maxReserved);
    return this.changeEach(membership, reservations, freesRoom, async (tx, entry, { nonce }) => {
      if (isHeld(entry, tx.now)) {
        if (entry.nonce !== nonce) return "superseded";
      } else if (!allowsLate) return "lapsed";
      await (await ack({})(tx, [entry]))(entry);
      return "changed";
    });
  }

  hide(membership: Membership, hidings: readonly Hiding[], { allowsLate }: Lateness): Promise<Verdict[]> {
    return this.changeEach(membership, hidings, true, async (tx, entry, { nonce, seconds }) => {
      if (entry.nonce !== nonce) return "superseded";
      if (!isHeld(entry, tx.now) && !allowsLate) return "lapsed";
      if (seconds === 0) await giveBack(tx, withRelease(entry, true), tx.now);
      else if (entry.state !== "reserved" && !hasRoomFor(tx, entry)) return "lapsed";
      else await tx.ledger.set({ ...entry, state: "reserved", until: tx.now + seconds * 1000 });
      return "changed";
    });
  }

  private async changeEach<Item extends Reservation>(
    membership: Membership,
    items: readonly Item[],
    wakesWorkers: boolean,
    change: (tx: Transaction, entry: Entry, item: Item) => Promise<Verdict>,
  ): Promise<Verdict[]> {
    if (items.length === 0) return [];
    const apply = async (tx: Transaction): Promise<Verdict[]> => {
      const verdicts: Verdict[] = [];
      for (const item of items) {
        const entry = await handedOut(tx, item.key);
        verdicts.push(entry ? await change(tx, entry, item) : "gone");
      }
      return verdicts;
    };
    const { result, dying } = await this.transactions.run({ ...membership, weight: items.length, apply });
    if (wakesWorkers && result.includes("changed")) this.notifier.workFreed(membership);
    await this.deadLetters.move(membership, dying);
    return result;
  }
}

/** The entry of a message that has been reserved at some time, and is still the group's to work. */
async function handedOut(tx: Transaction, key: string): Promise<Entry | undefined> {
  let entry = await tx.ledger.get(key);
  // Another group may have restarted the message's TTL.
  if (entry && entry.expiresAt <= tx.now) [entry] = await checkAgainstLog(tx, [entry]);
  return entry?.since === undefined || entry.state === "dying" ? undefined : entry;
}

/** Whether holding a lapsed entry again keeps within the group's limits, its key's included. */
function hasRoomFor({ ledger: { reservedCount }, rules }: Transaction, entry: Entry): boolean {
  const isFirstInLine = entry.workKey === undefined || (entry.state === "ready" && !isParked(entry));
  return reservedCount < rules.maxReserved && (isFirstInLine || reservedCount < rules.maxReservedPerKey);
}
