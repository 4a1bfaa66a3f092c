import { afterWrite, allWrites, fail } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import { MAX_READ_MESSAGES } from "../../model/limits.ts";
import type { MessageRef } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import { groupBy, joined } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { Allocation } from "../memory.ts";
import type { Notifier } from "../post/notifier.ts";
import { fetchEach } from "../read/fetch.ts";
import { topics } from "../signals.ts";
import type { Grant } from "../tenants/access.ts";
import { accountFor } from "../tenants/accounts.ts";
import { Wait } from "../waiting.ts";
import type { DeadLetters } from "./dead-letters.ts";
import type { Membership } from "./group-rules.ts";
import { rulesOf } from "./group-rules.ts";
import { type Groups, refuseWeakQueue } from "./groups.ts";
import { type Entry, formatReservation, keyOf, parseReservation, type Reservation, refOf } from "./ledger/entry.ts";
import {
  answerForReserve,
  heldByRequest,
  type Reserved,
  type ReserveRequest,
  type ReserveResult,
  reserve,
} from "./reserve.ts";
import {
  type AckOptions,
  ack,
  hold,
  type ReleaseOptions,
  release,
  type Settlement,
  settleHeld,
  type TouchOptions,
  touch,
  withProgress,
} from "./settle.ts";
import type { Transaction } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

/** What is left to do for reserved messages, by how the sending of their answer goes. */
export interface Handover {
  /** Call this before the last byte is sent. False if the messages are no longer the caller's to have. */
  confirm: (() => Promise<boolean>) | undefined;
  /** Call this instead if the caller cannot have had the whole answer. It gives the messages back uncounted. */
  cancel(): Promise<void>;
}

/** Reserving and settling. The methods that settle return the ids that were no longer held. */
export class Work {
  constructor(
    private readonly context: Context,
    private readonly transactions: Transactions,
    private readonly groups: Groups,
    private readonly deadLetters: DeadLetters,
    private readonly notifier: Notifier,
  ) {}

  /** Reserves for a caller, waiting up to `waitSeconds` for the first message. */
  async reserve(
    grant: Grant,
    groupName: string,
    request: ReserveRequest,
    waitSeconds: number,
    signal: AbortSignal,
    allocation: Allocation,
  ): Promise<Reserved[]> {
    refuseWeakQueue(grant.queue);
    const {
      group: { id },
    } = await this.groups.ensure(grant, groupName);
    const news = [topics.messages(grant.queue), topics.work(grant.queue)];
    const wait = new Wait(this.context, grant, signal, waitSeconds, news);
    try {
      for (;;) {
        await wait.renew();
        const [membership] = await this.groups.withIds(wait.grant.queue, [id]);
        if (!membership) throw fail.unknownGroup();
        const { reserved, retryAt, lacking } = await this.tryReserve(membership, request, allocation, signal);
        if (reserved.length > 0) return await this.unlessAbandoned(membership.queue, reserved, request, signal);
        allocation.free();
        if (lacking > 0) await allocation.ensure(lacking, signal);
        if (signal.aborted) return [];
        // Catching up is not waiting: the caller is owed a true "nothing" even with no time left.
        if (retryAt <= this.context.clock.now()) continue;
        if (!wait.isOver) await wait.pause(retryAt);
        if (wait.isOver) return [];
      }
    } finally {
      wait.close();
    }
  }

  /** One try, with no waiting. `retryAt` is when time alone might next give a different result. */
  async tryReserve(
    { queue, group }: Membership,
    request: ReserveRequest,
    allocation: Allocation,
    signal?: AbortSignal,
  ): Promise<ReserveResult> {
    refuseWeakQueue(queue);
    const { result, dying, nextChange } = await this.transactions.run({
      queue,
      group,
      weight: request.count,
      demand: request.count,
      apply: (tx) =>
        reserve(
          tx,
          signal?.aborted ? { count: 0 } : request,
          answerForReserve(this.context.limits.maxAnswerBytes, allocation),
        ),
    });
    await this.deadLetters.move({ queue, group }, dying);
    return { ...result, retryAt: Math.min(result.retryAt, nextChange) };
  }

  /** Undefined if there is nothing to confirm or give back. It keeps the ids, and lets go of the messages. */
  handoverOf(queue: Queue, reserved: readonly Reserved[], request: ReserveRequest): Handover | undefined {
    const ids = reserved.filter(({ isDeleted }) => !isDeleted).map(({ reservationId }) => reservationId);
    if (ids.length === 0) return undefined;
    return {
      // They lapse together, so if any was still held, the others are gone and can go to no one else.
      confirm: request.delete ? async () => (await this.ack(queue, ids)).length < ids.length : undefined,
      cancel: async () => void (await this.release(queue, ids, { silent: true })),
    };
  }

  ack(queue: Queue, reservationIds: readonly string[], options: AckOptions = {}): Promise<string[]> {
    return this.settle(queue, reservationIds, withProgress(ack(options), options.progress), false);
  }

  /** A touch can shorten a reservation too, which is why it wakes those who wait for one to lapse. */
  touch(queue: Queue, reservationIds: readonly string[], options: TouchOptions = {}): Promise<string[]> {
    return this.settle(queue, reservationIds, withProgress(touch(options), options.progress), true);
  }

  /** Touches reservations that are meant to lapse into a retry, so their messages must live to see it. */
  hold(queue: Queue, reservationIds: readonly string[], seconds: number): Promise<string[]> {
    return this.settle(queue, reservationIds, hold(seconds), true);
  }

  /** Touches a reservation and gives it a new id, which is returned. Undefined if it was no longer held. */
  async renew(queue: Queue, reservationId: string, timeoutSeconds?: number): Promise<string | undefined> {
    const reservation = parseReservation(reservationId);
    const nonce = randomName();
    const stale = await this.settle(queue, [reservationId], touch({ timeoutSeconds }, nonce), true);
    return reservation && stale.length === 0 ? formatReservation({ ...reservation, nonce }) : undefined;
  }

  release(queue: Queue, reservationIds: readonly string[], options: ReleaseOptions): Promise<string[]> {
    return this.settle(queue, reservationIds, withProgress(release(options), options.progress), true);
  }

  /** Those of some stale reservations whose messages are no longer stored. Their jobs will not run again. */
  async gone(queue: Queue, stale: readonly string[]): Promise<string[]> {
    const reservations = stale
      .flatMap((id) => parseReservation(id) ?? [])
      .filter(({ key }) => refOf(key).partition >= 1 && refOf(key).partition <= queue.partitions);
    const refs = reservations.map(({ key }) => refOf(key));
    const stored = new Set<string>();
    try {
      await fetchEach(this.context, accountFor(queue.application, "server"), queue, refs, (message) => {
        stored.add(keyOf(message));
        return true;
      });
    } catch (err) {
      // The settlement stands, and this only explains it.
      this.context.logger.debug({ err }, "Stale reservations are left unexplained");
      return [];
    }
    return reservations.filter(({ key }) => !stored.has(key)).map(formatReservation);
  }

  /** Makes delayed messages ready now. Returns how many of them were delayed. */
  async promote(membership: Membership, refs: readonly MessageRef[]): Promise<number> {
    refuseWeakQueue(membership.queue);
    const promoted = new Set<string>();
    await this.transactions.runEach(membership, [...new Set(refs.map(keyOf))], async ({ ledger, now }, key) => {
      const entry = await ledger.get(key);
      // This may be a second run, on a ledger that another server has changed.
      promoted.delete(key);
      if (entry?.state !== "delayed" || entry.until <= now) return;
      await ledger.set({ ...entry, state: "ready", until: now });
      promoted.add(key);
    });
    if (promoted.size > 0) this.context.signals.notify(topics.work(membership.queue));
    return promoted.size;
  }

  /** Gives back, uncounted, what a request reserved. Returns how many messages that was. */
  async undoReserve({ queue, group }: Membership, requestId: string): Promise<number> {
    const apply = (tx: Transaction): Promise<Entry[]> => heldByRequest(tx, requestId, MAX_READ_MESSAGES);
    // In line with the commits, so that it cannot overtake the request that it undoes.
    const { result: entries } = await this.transactions.run({ queue, group, weight: 1, apply });
    const ids = entries.map(({ key, nonce = "" }) => formatReservation({ groupId: group.id, key, nonce }));
    return ids.length - (await this.release(queue, ids, { silent: true })).length;
  }

  private async settle(
    known: Queue,
    reservationIds: readonly string[],
    settlement: Settlement,
    wakesWorkers: boolean,
  ): Promise<string[]> {
    const distinct = [...new Set(reservationIds)];
    const reservations = distinct.map(parseReservation).filter((reservation) => reservation !== undefined);
    const byGroup = groupBy(reservations, (reservation) => reservation.groupId);
    const memberships = await this.groups.withIds(known, [...byGroup.keys()]);

    const settled = await allWrites(
      memberships.map((membership) =>
        this.settleIn(membership, byGroup.get(membership.group.id) ?? [], settlement, wakesWorkers),
      ),
    );
    const wereHeld = joined(settled);
    if (wereHeld.length === distinct.length) return [];
    const held = new Set(wereHeld.map(formatReservation));
    return distinct.filter((id) => !held.has(id));
  }

  /** Returns the reservations that were held. */
  private async settleIn(
    { queue, group }: Membership,
    claimed: readonly Reservation[],
    settlement: Settlement,
    wakesWorkers: boolean,
  ): Promise<Reservation[]> {
    const apply = (tx: Transaction) => settleHeld(tx, claimed, settlement);
    const {
      result: { settled, rest },
      dying,
    } = await this.transactions.run({ queue, group, weight: claimed.length, apply });
    const freesRoom = Number.isFinite(rulesOf(queue, group).maxReserved);
    if (settled.length > 0 && (wakesWorkers || freesRoom)) this.notifier.workFreed({ queue, group });
    await this.deadLetters.move({ queue, group }, dying);
    if (rest.length === 0) return settled;
    return [...settled, ...(await afterWrite(this.settleIn({ queue, group }, rest, settlement, wakesWorkers)))];
  }

  /** A caller that left while its reservation was being committed gives the messages back uncounted. */
  private async unlessAbandoned(
    queue: Queue,
    reserved: Reserved[],
    request: ReserveRequest,
    signal: AbortSignal,
  ): Promise<Reserved[]> {
    const handover = signal.aborted ? this.handoverOf(queue, reserved, request) : undefined;
    await handover?.cancel();
    return handover ? [] : reserved;
  }
}
