// Work on messages that are named by id alone, with no partition and no group, as IronMQ's clients name them.

import { Failure, fail } from "../../model/errors.ts";
import { formatId, type MessageId } from "../../model/ids.ts";
import { type LaneRef, laneRefOf, type Message } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import { chunks, oneTo } from "../../support/collections.ts";
import type { Core } from "../core.ts";
import type { Allocation } from "../memory.ts";
import { fetchEach } from "../read/fetch.ts";
import { PARTITIONS_AT_ONCE } from "../read/range-read.ts";
import { accountFor } from "../tenants/accounts.ts";
import { defaultGroupOf } from "./group-rules.ts";
import { isHeld, keyOf, parseReservation, refOf } from "./ledger/entry.ts";
import { answerForReserve, type ReserveResult, reserve } from "./reserve.ts";
import { cancel, type Transaction } from "./transaction.ts";

/** Longer than a request can take to remove a message from its log. */
const WITHDRAWAL_MS = 120_000;

/** A message, and how often the default group has reserved it. */
export interface InspectedMessage {
  message: Message;
  count: number;
}

/** A message, and the reservation or subscriber that the caller believes holds it. */
export interface Target {
  id: MessageId;
  reservationId?: string | undefined;
  subscriberName?: string | undefined;
}

export type HeldTarget = Target & { reservationId: string };

const refusal = (text: string): Failure => new Failure("denied", { InvalidReservation: text });
const listed = (ids: readonly MessageId[]): string => ids.map(formatId).join(", ");

/** The messages that exist, each from the lowest partition that has it. They come without their bodies. */
async function search(core: Core, queue: Queue, ids: readonly MessageId[]): Promise<Message[]> {
  const account = accountFor(queue.application, "server");
  const sought = new Set(ids);
  const found: Message[] = [];
  for (const wave of chunks(oneTo(queue.partitions), ids.length > 1 ? 1 : PARTITIONS_AT_ONCE)) {
    const refs = wave.flatMap((partition) => [...sought].map((id) => ({ partition, id })));
    await fetchEach(core, account, queue, refs, (message) => {
      if (sought.delete(message.id)) found.push({ ...message, body: "" });
      return sought.size > 0;
    });
  }
  return found;
}

const locate = async (core: Core, queue: Queue, ids: readonly MessageId[]): Promise<LaneRef[]> =>
  (await search(core, queue, ids)).map(laneRefOf);

/** A message without its body. */
export async function getById(core: Core, queue: Queue, id: MessageId): Promise<Message> {
  const [message] = await search(core, queue, [id]);
  if (!message) throw fail.unknownMessage();
  return message;
}

export async function inspectMessage(
  core: Core,
  queue: Queue,
  id: MessageId,
  allocation: Allocation,
): Promise<InspectedMessage> {
  const { partition } = queue.partitions > 1 ? await getById(core, queue, id) : { partition: 1 };
  const [message] = await core.reading.get(queue, [{ partition, id }], allocation);
  if (!message) throw fail.unknownMessage();
  const [entry] = await core.inspection.entries(defaultGroupOf(queue), [message]);
  return { message, count: entry?.count ?? 0 };
}

/** What the default group would be given next if nothing held its workers back: a reservation that is never committed. */
export async function peek(
  core: Core,
  queue: Queue,
  count: number,
  allocation: Allocation,
): Promise<InspectedMessage[]> {
  const membership = defaultGroupOf(queue);
  const unhindered = { paused: false, maxReserved: Number.POSITIVE_INFINITY, ratePerSecond: undefined };
  const apply = (tx: Transaction): Promise<ReserveResult> =>
    reserve(
      { ...tx, rules: { ...tx.rules, ...unhindered } },
      { count },
      answerForReserve(core.limits.maxAnswerBytes, allocation),
    );
  const look = async (): Promise<ReserveResult> => {
    const result = await core.transactions.view({ ...membership, demand: count, apply });
    return result.lacking > 0 ? allocation.ensure(result.lacking).then(look) : result;
  };

  let attempt = await look();
  if (attempt.retryAt <= core.clock.now()) {
    // The ledger is too far behind to catch up in one step. Counting commits every step.
    await core.inspection.groupStats(membership);
    attempt = await look();
  }
  return attempt.reserved.map(({ message, count }) => ({ message: message.decode(), count: count - 1 }));
}

/** Touches a reservation, and returns the id that takes its place. */
export async function touchById(
  core: Core,
  queue: Queue,
  target: HeldTarget,
  timeoutSeconds?: number,
): Promise<string> {
  const renewed = isConsistent(target) && (await core.work.renew(queue, target.reservationId, timeoutSeconds));
  return renewed || refuseStale(core, queue, [target.id]);
}

export async function releaseById(core: Core, queue: Queue, target: HeldTarget, delaySeconds?: number): Promise<void> {
  const released =
    isConsistent(target) && (await core.work.release(queue, [target.reservationId], { delaySeconds })).length === 0;
  if (!released) await refuseStale(core, queue, [target.id]);
}

/**
 * Acknowledges the targets that come with a reservation or a subscriber, and deletes the others unless a worker holds
 * them. All that can go are gone before it fails for the rest.
 */
export async function deleteById(core: Core, queue: Queue, targets: readonly Target[]): Promise<void> {
  const isBare = (target: Target): boolean => (target.reservationId ?? target.subscriberName) === undefined;
  const bare = new Set(targets.filter(isBare).map((target) => target.id));
  const stale = await acknowledge(core, queue, targets);
  const refs = await locate(core, queue, [...bare]);
  const held = refs.length > 0 ? await deleteUnlessHeld(core, queue, refs) : [];

  if (held.length > 0) throw refusal(`A reserved message can be deleted only with its reservation_id: ${listed(held)}`);
  if (stale.length > 0) await refuseStale(core, queue, stale);
  if (refs.length < bare.size) throw fail.unknownMessage();
}

/** Returns the ids that were no longer held. */
async function acknowledge(core: Core, queue: Queue, targets: readonly Target[]): Promise<MessageId[]> {
  const claimed = targets.filter((target): target is HeldTarget => target.reservationId !== undefined);
  const reservationIds = claimed.filter(isConsistent).map((target) => target.reservationId);
  const lapsed = await core.work.ack(queue, reservationIds);
  const stale = claimed
    .filter((target) => !isConsistent(target) || lapsed.includes(target.reservationId))
    .map((target) => target.id);

  for (const { id, reservationId, subscriberName } of targets) {
    if (reservationId !== undefined || subscriberName === undefined) continue;
    const [message] = await search(core, queue, [id]);
    if (!message || !(await core.pushStatuses.acknowledge(queue, message, subscriberName))) stale.push(id);
  }
  return stale;
}

/** Whether the reservation is one of the message that it comes with. */
function isConsistent({ id, reservationId }: HeldTarget): boolean {
  const reservation = parseReservation(reservationId);
  return reservation !== undefined && refOf(reservation.key).id === id;
}

async function refuseStale(core: Core, queue: Queue, ids: readonly MessageId[]): Promise<never> {
  const remaining = (await locate(core, queue, ids)).map((ref) => ref.id);
  throw remaining.length > 0 ? refusal(`Reservation timed out: ${listed(remaining)}`) : fail.unknownMessage();
}

/** Returns the ids that were left because the default group holds them. */
async function deleteUnlessHeld(core: Core, queue: Queue, refs: readonly LaneRef[]): Promise<MessageId[]> {
  let withdrawn: string[] = [];
  const apply = async (tx: Transaction): Promise<MessageId[]> => {
    const { ledger, now } = tx;
    const held: MessageId[] = [];
    for (const ref of refs) {
      const entry = await ledger.get(keyOf(ref));
      if (entry && isHeld(entry, now)) held.push(ref.id);
      else {
        if (entry) await cancel(tx, entry);
        ledger.removeMessage(ref);
      }
    }
    // A shared store removes the messages after the commit, and another server could reserve one in between.
    const unseen = refs.filter(({ partition, lane, id }) => id > ledger.progressIn(partition)[lane]);
    withdrawn = core.store.shared ? unseen.map(keyOf) : [];
    if (withdrawn.length > 0) ledger.withdraw(withdrawn, now + WITHDRAWAL_MS, now);
    return held;
  };
  // It ends its commit, since a reservation that followed it there would still find the messages in the log.
  const { result: held } = await core.transactions.run({
    ...defaultGroupOf(queue),
    weight: Number.POSITIVE_INFINITY,
    apply,
  });
  const deleted = refs.filter((ref) => !held.includes(ref.id));
  if (deleted.length > 0) await core.ledgerSync.afterEdit(queue, deleted, deleted);
  if (withdrawn.length > 0) await endWithdrawal(core, queue, withdrawn);
  return held;
}

/** This commit also fails any reservation that read the log before the messages were removed. */
async function endWithdrawal(core: Core, queue: Queue, keys: readonly string[]): Promise<void> {
  const apply = async ({ ledger, now }: Transaction): Promise<void> => ledger.withdraw(keys, now, now);
  await core.transactions
    .run({ ...defaultGroupOf(queue), weight: 1, apply })
    .catch((err: unknown) => core.logger.debug({ err }, "A withdrawal is left to lapse"));
}
