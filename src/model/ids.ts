import { randomBytes } from "node:crypto";
import { rememberingLast } from "../support/memo.ts";

/**
 * A UUID1, rearranged so that plain text order is message order on every store: 15 hex digits of time (100 ns ticks
 * since 1582), then the last eight bytes with their top bits flipped, which is how Cassandra sorts a `timeuuid`.
 * The same form names a position between messages, which need not be the id of any.
 */
export type MessageId = string & { readonly brand: unique symbol };

const TIME_DIGITS = 15;
export const ID_DIGITS = 31;
const TICKS_PER_SECOND = 10_000_000;
const GREGORIAN_OFFSET_SECONDS = 12_219_292_800;
const WORD = 2 ** 32;
const WORD_WHOLE_SECONDS = Math.floor(WORD / TICKS_PER_SECOND);
const WORD_SPARE_TICKS = WORD % TICKS_PER_SECOND;

/** Pollers that hold a timestamp in a float resolve about 240 ns, so minted ids stay a microsecond apart. */
const STEP_TICKS = 10;

/** The position before every message. */
export const BEGINNING = "0".repeat(ID_DIGITS) as MessageId;
/** The position after every message. */
export const END = "f".repeat(ID_DIGITS) as MessageId;

export const laterOf = (a: MessageId, b: MessageId): MessageId => (a > b ? a : b);
export const earlierOf = (a: MessageId, b: MessageId): MessageId => (a < b ? a : b);

export const isLaterInTime = (a: MessageId, b: MessageId): boolean => a.slice(0, TIME_DIGITS) > b.slice(0, TIME_DIGITS);

const hex8 = (word: number): string => word.toString(16).padStart(8, "0");

/** Reads lower-case hex in place, without the substring that parseInt would need. */
export function parseHex(text: string, from: number, to: number): number {
  let value = 0;
  for (let at = from; at < to; at++) {
    const code = text.charCodeAt(at);
    value = value * 16 + (code <= 0x39 ? code - 0x30 : code - 0x57);
  }
  return value;
}

const flipTopBits = rememberingLast(
  (tail: string) => hex8((parseHex(tail, 0, 8) ^ 0x80808080) >>> 0) + hex8((parseHex(tail, 8, 16) ^ 0x80808080) >>> 0),
);

const UUID1 = /^([0-9a-f]{8})-?([0-9a-f]{4})-?1([0-9a-f]{3})-?([0-9a-f]{4})-?([0-9a-f]{12})$/;

/** Reads a UUID1 in either case, with or without dashes. */
export function parseId(text: string): MessageId | undefined {
  const match = UUID1.exec(text.toLowerCase());
  if (!match) return undefined;
  const [, low, middle, high, sequence, node] = match;
  const id = `${high}${middle}${low}${flipTopBits(`${sequence}${node}`)}` as MessageId;
  return id === BEGINNING ? undefined : id;
}

/** The UUID1 as callers see it: 32 hex digits. */
export function formatId(id: MessageId): string {
  return `${id.slice(7, 15)}${id.slice(3, 7)}1${id.slice(0, 3)}${flipTopBits(id.slice(TIME_DIGITS))}`;
}

/** A time as whole seconds since 1970 and the ticks after that second: 60 bits do not fit one number. */
interface Instant {
  seconds: number;
  ticks: number;
}

function instantOf(id: MessageId): Instant {
  const high = parseHex(id, 0, 7);
  const spare = high * WORD_SPARE_TICKS + parseHex(id, 7, TIME_DIGITS);
  const seconds = high * WORD_WHOLE_SECONDS + Math.floor(spare / TICKS_PER_SECOND) - GREGORIAN_OFFSET_SECONDS;
  return { seconds, ticks: spare % TICKS_PER_SECOND };
}

/** The id's time in decimal seconds, exact to 100 ns. */
export function timestampOf(id: MessageId): string {
  const { seconds, ticks } = instantOf(id);
  if (seconds >= 0 || ticks === 0) return `${seconds}.${String(ticks).padStart(7, "0")}`;
  return `-${-seconds - 1}.${String(TICKS_PER_SECOND - ticks).padStart(7, "0")}`;
}

export function millisecondsOf(id: MessageId): number {
  const { seconds, ticks } = instantOf(id);
  return seconds * 1000 + Math.floor(ticks / 10_000);
}

export function microsecondsOf(id: MessageId): number {
  const { seconds, ticks } = instantOf(id);
  return seconds * 1_000_000 + Math.floor(ticks / 10);
}

const GREGORIAN_OFFSET_TICKS = BigInt(GREGORIAN_OFFSET_SECONDS) * BigInt(TICKS_PER_SECOND);
const LAST_TICK = 2n ** 60n - 1n;

/** The first and last ids that bear a time, given in ticks since 1970. Times that no id can bear are clamped. */
export function idsAt(ticks: bigint): { first: MessageId; last: MessageId } {
  const time = ticks + GREGORIAN_OFFSET_TICKS;
  if (time < 0n) return { first: BEGINNING, last: BEGINNING };
  if (time > LAST_TICK) return { first: END, last: END };
  const digits = time.toString(16).padStart(TIME_DIGITS, "0");
  return { first: digits.padEnd(ID_DIGITS, "0") as MessageId, last: digits.padEnd(ID_DIGITS, "f") as MessageId };
}

/** The position just before an id, which turns "from this id" into "after this position". */
export function justBefore(id: MessageId): MessageId {
  return id === BEGINNING ? id : ((BigInt(`0x${id}`) - 1n).toString(16).padStart(ID_DIGITS, "0") as MessageId);
}

function randomTail(): string {
  const bytes = randomBytes(8);
  bytes.writeUInt8((bytes.readUInt8(0) & 0x3f) | 0x80, 0); // The RFC 4122 variant.
  bytes.writeUInt8(bytes.readUInt8(2) | 0x01, 2); // The multicast bit, which marks a node as random.
  return flipTopBits(bytes.toString("hex"));
}

/** Makes ids that follow the clock where they can, and rise whatever it does. */
export class IdMinter {
  private tail = randomTail();
  private nextTick = 0n;

  /** Returns `count` rising ids, all later in time than `above`. */
  mint(count: number, nowMs: number, above: MessageId): MessageId[] {
    const now = BigInt(Math.floor(nowMs)) * 10_000n + GREGORIAN_OFFSET_TICKS;
    if (this.nextTick - now > TICKS_PER_SECOND) {
      // The clock went back. Times will repeat, so the tail must not.
      this.tail = randomTail();
      this.nextTick = now;
    }
    const onTime = now > this.nextTick ? now : this.nextTick;
    const afterHead = BigInt(`0x${above.slice(0, TIME_DIGITS)}`) + BigInt(STEP_TICKS);
    // One partition whose head is in the future must not drag every other along, so its ids get a tail of their own.
    if (afterHead > onTime) return sequence(afterHead, count, randomTail());
    this.nextTick = onTime + BigInt(count * STEP_TICKS);
    return sequence(onTime, count, this.tail);
  }
}

function sequence(firstTick: bigint, count: number, tail: string): MessageId[] {
  let high = Number(firstTick >> 16n);
  let low = Number(firstTick & 0xffffn);
  let prefix = high.toString(16).padStart(11, "0");
  const ids: MessageId[] = [];
  while (ids.length < count) {
    if (low > 0xffff) {
      low -= 0x10000;
      prefix = (++high).toString(16).padStart(11, "0");
    }
    ids.push((prefix + low.toString(16).padStart(4, "0") + tail) as MessageId);
    low += STEP_TICKS;
  }
  return ids;
}

/** A short random name for things that need only differ from their predecessors. */
export const randomName = (bytes = 8): string => randomBytes(bytes).toString("hex");
