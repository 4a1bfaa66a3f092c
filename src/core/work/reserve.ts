import { hash } from "node:crypto";
import { END, idsAt, type MessageId, microsecondsOf, randomName } from "../../model/ids.ts";
import { ownLimitOf, type StoredMessage } from "../../model/message.ts";
import { oneTo, sumOf } from "../../support/collections.ts";
import { MESSAGE_OVERHEAD } from "../answer-budget.ts";
import type { Allocation } from "../memory.ts";
import { StoredAnswer } from "../stored-answer.ts";
import { attemptsOf, isUsedUp } from "./attempts.ts";
import { passTime, resumeKeys } from "./catch-up.ts";
import { isPushGroup } from "./group-rules.ts";
import { indexDeferred } from "./indexing.ts";
import { counterOf } from "./ledger/entries.ts";
import { type Entry, formatReservation, isHeld, keysThrough, readyEntry, refOf } from "./ledger/entry.ts";
import { roomUnderRate, spendRate } from "./ledger/rate.ts";
import { Offers } from "./offers.ts";
import {
  COMMIT_BYTES,
  finishWith,
  forgetGone,
  isFull,
  markDying,
  type Transaction,
  withMessages,
} from "./transaction.ts";

const MAX_PARTITIONS_AT_ONCE = 32;
/** How soon a damaged message is looked at again, in case it has been replaced. */
const DAMAGED_RETRY_MS = 60_000;
/** A socket takes an answer of about this size at once. A larger one can be cut off, so its messages must outlast it. */
const DELETE_AT_ONCE_BYTES = 64 * 1024;
const JSON_OVERHEAD = 256;
/** The least time for which they are held while it is sent. */
const SENDING_SECONDS = 60;

export interface ReserveRequest {
  count: number;
  timeoutSeconds?: number | undefined;
  partitions?: readonly number[] | undefined;
  /** The caller will not settle the messages: they are finished with as they are handed over. */
  delete?: boolean | undefined;
  /** The caller runs a message that has lapsed on its own, so other lapses are not held against the message. */
  isolating?: boolean | undefined;
  /** The caller works a key's messages in order, so under a limit of 1 it may be given several that follow each other. */
  batchesKeys?: boolean | undefined;
  /** Lets a caller that misses the answer give back whatever it was given. */
  requestId?: string | undefined;
  /** If a request with the same id still holds messages, the caller is given those again, and no others. */
  mayRepeat?: boolean | undefined;
}

export interface Reserved<Form = StoredMessage> {
  message: Form;
  /** The message's canonical JSON. */
  json: Buffer;
  reservationId: string;
  count: number;
  until: number;
  firstReservedAt: number;
  /** Whether the group has already finished with it. */
  isDeleted: boolean;
  /** Only for an isolating caller, and a message that has ever lapsed. */
  history?: { attempt: number; lapsed: boolean } | undefined;
}

const REQUEST_MARK_DIGITS = 10;
const NONCE_BYTES = 8;

/** How the nonces of a request's reservations begin. */
const markOfRequest = (requestId: string): string => hash("sha256", requestId).slice(0, REQUEST_MARK_DIGITS);

function nonceFor({ requestId }: ReserveRequest): string {
  const nonce = randomName(NONCE_BYTES);
  return requestId === undefined ? nonce : markOfRequest(requestId) + nonce.slice(REQUEST_MARK_DIGITS);
}

export interface ReserveResult {
  reserved: Reserved[];
  /** When another try may find something, other than through a change to an entry. */
  retryAt: number;
  /** If there was no memory for even the first message, how much it needs. Otherwise 0. */
  lacking: number;
}

export const answerForReserve = (maxBytes: number, allocation: Allocation): StoredAnswer =>
  new StoredAnswer(maxBytes, allocation, { fieldBytes: MESSAGE_OVERHEAD });

/** Reserves what the group's rules allow: messages that came back first, then each partition's in turn. */
export async function reserve(tx: Transaction, request: ReserveRequest, answer: StoredAnswer): Promise<ReserveResult> {
  const { ledger, rules, now } = tx;
  const steps = [await passTime(tx), await resumeKeys(tx)];
  const caughtUp = steps.every(Boolean);
  const rate = rules.ratePerSecond && roomUnderRate(ledger.figures.rate, rules.ratePerSecond, now);
  const room = Math.min(request.count, rules.maxReserved - ledger.reservedCount, rate ? rate.room : request.count);
  const repeated = request.mayRepeat ? await repeat(tx, request, answer) : undefined;
  if (repeated) return { reserved: repeated, retryAt: now, lacking: repeated.length > 0 ? 0 : answer.lacking };
  const reserver = new Reserver(tx, request, rules.paused ? 0 : room, answer);
  await reserver.run();

  const taken = reserver.reserved.length;
  if (taken > 0) ledger.record({ reservations: (ledger.figures.reservations ?? 0) + taken });
  if (taken > 0 && rules.ratePerSecond) {
    ledger.record({ rate: spendRate(ledger.figures.rate, rules.ratePerSecond, now, taken) });
  }
  const rateGrowsAt = rate && rate.room === 0 ? rate.growsAt : Number.POSITIVE_INFINITY;
  const isSettled = caughtUp && reserver.caughtUp && !isFull(ledger) && (taken > 0 || answer.lacking === 0);
  return {
    reserved: reserver.reserved,
    retryAt: isSettled ? rateGrowsAt : now,
    lacking: taken > 0 ? 0 : answer.lacking,
  };
}

/** The entries that a request holds. */
export function heldByRequest({ ledger, now }: Transaction, requestId: string, limit: number): Promise<Entry[]> {
  const mark = markOfRequest(requestId);
  return ledger.find({
    limit,
    mayMatch: ({ reserved = 0 }) => reserved > 0,
    matches: (entry) => entry.nonce?.startsWith(mark) === true && isHeld(entry, now),
  });
}

/** Gives again what an earlier try of a request holds, with its time started afresh. Undefined if that is nothing. */
async function repeat(tx: Transaction, request: ReserveRequest, answer: StoredAnswer): Promise<Reserved[] | undefined> {
  const { ledger, rules, group, now } = tx;
  const { requestId, timeoutSeconds = rules.timeoutSeconds } = request;
  const until = now + timeoutSeconds * 1000;
  const held = requestId === undefined ? [] : await heldByRequest(tx, requestId, request.count);
  const reserved: Reserved[] = [];
  for await (const run of withMessages(tx, held)) {
    for (const [entry, message] of run) {
      const json = message && !message.isDamaged && answer.admit(message);
      if (!json) continue;
      const { key, nonce = "", count, since = now, firstSince: firstReservedAt = since } = entry;
      const reservationId = formatReservation({ groupId: group.id, key, nonce });
      reserved.push({ message, json, reservationId, count, until, firstReservedAt, isDeleted: false });
      await ledger.set({ ...entry, until });
    }
  }
  return reserved.length > 0 || answer.lacking > 0 ? reserved : undefined;
}

class Reserver {
  readonly reserved: Reserved[] = [];
  /** False if bounded steps left work undone that might yield a message. */
  caughtUp = true;
  private readonly held: Entry[] = [];
  private readonly nonce: string;

  constructor(
    private readonly tx: Transaction,
    private readonly request: ReserveRequest,
    private readonly room: number,
    private readonly answer: StoredAnswer,
  ) {
    this.nonce = nonceFor(request);
  }

  private get wanted(): number {
    return this.answer.full || isFull(this.tx.ledger) ? 0 : this.room - this.reserved.length;
  }

  async run(): Promise<void> {
    const { ledger, backlog, queue } = this.tx;
    const partitions = this.partitionsInRotation();
    for (const partition of partitions) await this.takeReady(partition, END, (entry) => entry.since !== undefined);

    // Looking at ever more partitions at once keeps both a busy queue and a sparse one cheap.
    for (let width = 1; partitions.length > 0 && this.wanted > 0; width = Math.min(width * 2, MAX_PARTITIONS_AT_ONCE)) {
      const positionOf = (partition: number): [number, MessageId] => [partition, ledger.progressIn(partition).direct];
      const readAhead = width > 1 ? await backlog.readAhead(queue, partitions.slice(0, width).map(positionOf)) : 0;
      for (const partition of partitions.splice(0, Math.max(1, readAhead))) await this.takeOldest(partition);
    }
    if (this.request.delete && this.isSentAtOnce) await this.deleteHeld();
  }

  private get isSentAtOnce(): boolean {
    if (sumOf(this.held, ({ size }) => size + JSON_OVERHEAD) > DELETE_AT_ONCE_BYTES) return false;
    return !this.reserved.some(({ message }) => message.handling()?.blob);
  }

  private async deleteHeld(): Promise<void> {
    const { ledger } = this.tx;
    if (this.held.length > 0) ledger.record({ acked: ledger.figures.acked + this.held.length });
    for (const entry of this.held) await finishWith(this.tx, entry, "done");
    for (const reserved of this.reserved) reserved.isDeleted = true;
  }

  private partitionsInRotation(): number[] {
    const { partitions: asked } = this.request;
    const { lastPartition } = this.tx.ledger.figures;
    const partitions = oneTo(this.tx.queue.partitions).filter((partition) => !asked || asked.includes(partition));
    return [
      ...partitions.filter((partition) => partition > lastPartition),
      ...partitions.filter((partition) => partition <= lastPartition),
    ];
  }

  /** Takes a partition's ready entries and its unseen messages, merged by age, and its keys' messages in their turns. */
  private async takeOldest(partition: number): Promise<void> {
    const { ledger, backlog, queue } = this.tx;
    const before = this.reserved.length;
    const offers = new Offers(this.tx, partition);
    for (let more = true; more && this.wanted > 0; ) {
      const page = await backlog.after(queue, partition, ledger.progressIn(partition).direct);
      if (page.head.lastDeferred > ledger.progressIn(partition).deferred) {
        this.caughtUp = (await indexDeferred(this.tx, [partition])).isFinished && this.caughtUp;
      }
      for (const stored of page.messages) {
        if (ledger.progressIn(partition).offered) await this.takeOffered(offers, partition, stored.id);
        if (ledger.progressIn(partition).ready > 0) await this.takeReady(partition, stored.id);
        if (this.wanted <= 0) break;
        if (!ledger.isWithdrawn(stored, this.tx.now) && !(await this.take(readyEntry(stored), stored, true))) break;
        ledger.advance(partition, "direct", stored.id);
        ledger.account(partition, 1);
      }
      more = page.more;
      // Moving on to the head spares the next worker whatever was deleted in between.
      if (!more && this.wanted > 0) ledger.advance(partition, "direct", page.head.last);
    }
    await this.takeOffered(offers, partition, END);
    await this.takeReady(partition, END);
    // Offers can be left because they were withdrawn faster than they were found.
    if (this.wanted > 0 && ledger.progressIn(partition).offered) this.caughtUp = false;
    if (this.reserved.length > before) ledger.record({ lastPartition: partition });
  }

  /** Takes the keyed messages whose turns come before an id, with the ready entries that are older than each. */
  private async takeOffered(offers: Offers, partition: number, id: MessageId): Promise<void> {
    const end = microsecondsOf(id);
    while (this.wanted > 0) {
      const entry = await offers.peek(this.wanted);
      const turn = entry?.place?.turn ?? end;
      if (!entry || turn >= end) return;
      if (this.tx.ledger.progressIn(partition).ready > 0)
        await this.takeReady(partition, idsAt(BigInt(turn) * 10n).last);
      if (this.wanted <= 0 || !(await this.takeOrEnd(entry, await offers.take(entry)))) return;
      if (this.request.batchesKeys && this.held.at(-1)?.key === entry.key) await this.takeFollowers(entry);
    }
  }

  /** Takes the messages that follow one which was just taken in its key's list, for as long as they are ready. */
  private async takeFollowers(taken: Entry): Promise<void> {
    const { ledger, rules } = this.tx;
    if (rules.maxReservedPerKey > 1) return;
    const end = await ledger.keys.nextHeldAfter(taken);
    const followers: Entry[] = [];
    for (let key = taken.place?.next; key !== undefined && followers.length < this.wanted; ) {
      const entry = await ledger.get(key);
      if (entry?.state !== "ready" || refOf(key).id > end) break;
      followers.push(entry);
      key = entry.place?.next;
    }
    for await (const run of withMessages(this.tx, followers)) {
      for (const [entry, message] of run) {
        if (this.wanted <= 0 || !(await this.takeOrEnd(entry, message)) || message?.isDamaged) return;
      }
    }
  }

  /** Takes ready entries that have no key in order, up to an id, for as long as they qualify. */
  private async takeReady(partition: number, id: MessageId, qualifies = (_: Entry): boolean => true): Promise<void> {
    const { ledger } = this.tx;
    if (this.wanted <= 0 || ledger.progressIn(partition).ready === 0) return;
    const ready = await ledger.find({
      ...keysThrough(partition, id),
      limit: this.wanted,
      maxBytes: COMMIT_BYTES,
      mayMatch: ({ ready = 0 }) => ready > 0,
      matches: (entry) => counterOf(entry) === "ready",
    });
    const end = ready.findIndex((entry) => !qualifies(entry));
    for await (const run of withMessages(this.tx, end < 0 ? ready : ready.slice(0, end))) {
      for (const [entry, message] of run) if (this.wanted <= 0 || !(await this.takeOrEnd(entry, message))) return;
    }
  }

  /** Takes a ready entry's message, unless it is gone or has had all its tries. False if the answer has no room. */
  private async takeOrEnd(entry: Entry, message: StoredMessage | undefined): Promise<boolean> {
    if (message && !isUsedUp(entry, this.tx.rules)) {
      this.caughtUp &&= !message.isDamaged;
      return this.take(entry, message);
    }
    await (message ? markDying(this.tx, entry) : forgetGone(this.tx, entry));
    this.caughtUp = false;
    return true;
  }

  /** False if the answer has no room for it. A damaged message is put off, so that it holds up no others. */
  private async take(entry: Entry, stored: StoredMessage, isUnseen = false): Promise<boolean> {
    if (stored.isDamaged) {
      await this.tx.ledger.set({ ...entry, state: "delayed", until: this.tx.now + DAMAGED_RETRY_MS });
      return true;
    }
    const json = this.answer.admit(stored);
    if (!json) return false;
    await this.hold(entry, stored, json, isUnseen);
    return true;
  }

  private hold(entry: Entry, message: StoredMessage, json: Buffer, isUnseen: boolean): Promise<void> {
    const { ledger, rules, group, now } = this.tx;
    const { nonce } = this;
    const count = entry.count + 1;
    const seconds = Math.max(
      this.request.timeoutSeconds ?? rules.timeoutSeconds,
      this.request.delete ? SENDING_SECONDS : 0,
    );
    const until = now + seconds * 1000;
    const reservationId = formatReservation({ groupId: group.id, key: entry.key, nonce });
    const { key, size, error, lapses, keepSeconds, workKey } = entry;
    const holder = this.request.isolating ? "isolating" : undefined;
    const history = holder && lapses && { attempt: attemptsOf(entry) + 1, lapsed: lapses.isLatest };
    const firstSince = entry.count > 0 ? (entry.firstSince ?? entry.since) : undefined;
    const firstReservedAt = firstSince ?? now;
    this.reserved.push({ message, json, reservationId, count, until, firstReservedAt, isDeleted: false, history });
    // Push counts its tries itself.
    const ownLimit = isPushGroup(group) ? undefined : ownLimitOf(message.handling());
    if (ownLimit !== undefined && !ledger.figures.hasOwnLimits) ledger.record({ hasOwnLimits: true });
    // Written out, because a spread that adds fields is many times slower.
    const held: Entry = {
      key,
      state: "reserved",
      until,
      expiresAt: message.expiresAt,
      size,
      count,
      nonce,
      since: now,
      firstSince,
      error,
      holder,
      lapses,
      ownLimit,
      keepSeconds,
      workKey,
    };
    this.held.push(held);
    return isUnseen ? ledger.add(held) : ledger.set(held);
  }
}
