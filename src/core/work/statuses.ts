import { fail } from "../../model/errors.ts";
import { laneOf, type MessageRef } from "../../model/message.ts";
import type { Context } from "../context.ts";
import { topics } from "../signals.ts";
import type { Grant } from "../tenants/access.ts";
import { NEVER } from "../timers.ts";
import { Wait } from "../waiting.ts";
import { keepSecondsIn, type Membership } from "./group-rules.ts";
import { type Groups, refuseWeakQueue } from "./groups.ts";
import { type Entry, keyOf, nextChangeOf, readyEntry } from "./ledger/entry.ts";
import type { Outcome } from "./ledger/outcomes.ts";
import type { LedgerSync } from "./ledger-sync.ts";
import { hasEnded, type Status, statusOfEntry, statusOfOutcome } from "./status.ts";
import type { Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

/** A job that keeps no result sends no hints, so that it costs nothing. Whoever follows one looks this often. */
const POLL_MS = 1000;
/** For the others, in case a hint goes astray. */
const SAFETY_NET_MS = 15_000;

interface Sighting {
  status: Status;
  /** When time alone will next change it. */
  changesAt: number;
}

/** Tells how one message stands in a group. At most it completes a delete, so any reader may ask. */
export class Statuses {
  constructor(
    private readonly context: Context,
    private readonly transactions: Transactions,
    private readonly groups: Groups,
    private readonly ledgerSync: LedgerSync,
  ) {}

  /**
   * Yields the status now, and again whenever it may have changed, until the job has ended or the time is up.
   * It throws once the group knows nothing of the message.
   */
  async *follow(
    grant: Grant,
    groupName: string,
    ref: MessageRef,
    seconds: number,
    signal: AbortSignal,
  ): AsyncGenerator<Status, undefined> {
    const { clock } = this.context;
    const news = [topics.job(grant.queue, keyOf(ref)), topics.status(grant.queue, keyOf(ref))];
    const wait = new Wait(this.context, grant, signal, seconds, news);
    let pollAt = NEVER;
    try {
      do {
        await wait.renew();
        const membership = await this.groups.get(wait.grant.queue, groupName);
        const { status, changesAt } = await this.look(membership, ref, clock.now() >= pollAt);
        yield status;
        if (hasEnded(status) || wait.isOver) return;
        pollAt = clock.now() + (status.keepSeconds ? SAFETY_NET_MS : POLL_MS);
        await wait.pause(Math.min(changesAt, pollAt));
      } while (!signal.aborted);
    } finally {
      wait.close();
    }
  }

  async get(membership: Membership, ref: MessageRef): Promise<Status> {
    return (await this.look(membership, ref, true)).status;
  }

  /** A hint is of a change to the ledger, which then tells enough. `verifies` fetches the message, in case of a lost delete. */
  private async look(membership: Membership, ref: MessageRef, verifies: boolean): Promise<Sighting> {
    const { queue } = membership;
    refuseWeakQueue(queue);
    if (ref.partition > queue.partitions) throw fail.unknownStatus();
    const view = (apply: (tx: Transaction) => Promise<Sighting | undefined>) =>
      this.transactions.view({ ...membership, apply });
    const sighting = await view(async (tx) => (!verifies && (await inLedger(tx, ref))) || sight(tx, ref));
    if (sighting) return sighting;

    // The message may have been finished between the reads of the ledger and of the log, or else it was deleted.
    // Its worker can still ack it until a commit has cancelled it, so no one is told of that sooner.
    const again = () => view((tx) => inLedger(tx, ref));
    let latest = await again();
    if (latest && !hasEnded(latest.status)) {
      await this.ledgerSync.afterEdit(queue, [ref]);
      latest = await again();
    }
    if (!latest) throw fail.unknownStatus();
    return latest;
  }
}

const ended = (outcome: Outcome): Sighting => ({ status: statusOfOutcome(outcome), changesAt: NEVER });

function unfinished(entry: Entry, now: number): Sighting {
  const changesAt = nextChangeOf(entry);
  return { status: statusOfEntry(entry, now), changesAt: changesAt > now ? changesAt : entry.expiresAt };
}

/** What the ledger alone can tell. */
async function inLedger({ ledger, now }: Transaction, ref: MessageRef): Promise<Sighting | undefined> {
  const entry = await ledger.get(keyOf(ref));
  if (entry) return entry.expiresAt > now ? unfinished(entry, now) : undefined;
  const outcome = await ledger.outcomes.get(keyOf(ref), now);
  return outcome && ended(outcome);
}

/** The same with the log, which knows whether the message is still stored, and has those that the group has not seen. */
async function sight({ ledger, logs, queue, group, now }: Transaction, ref: MessageRef): Promise<Sighting | undefined> {
  const entry = await ledger.get(keyOf(ref));
  const outcome = entry ? undefined : await ledger.outcomes.get(keyOf(ref), now);
  if (outcome) return ended(outcome);

  const [message] = await logs.get(queue, ref.partition, [ref.id]);
  if (!message) return undefined;
  if (entry) return unfinished({ ...entry, expiresAt: message.expiresAt }, now);
  const handling = message.handling();
  const { availableAt = 0, onlyGroup = group.id } = handling ?? {};
  const cursor = ledger.progressIn(ref.partition)[laneOf({ attributes: handling })];
  if (onlyGroup !== group.id || ref.id <= cursor) return undefined;
  const unseen = readyEntry(message, undefined, keepSecondsIn(group, handling));
  return unfinished({ ...unseen, state: "delayed", until: availableAt }, now);
}
