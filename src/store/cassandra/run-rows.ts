// A run's row is keyed by its last id, and the id ranges of a lane's runs never overlap. Beside the run it has a bitmap
// of the messages that were removed, and a summary of the others, so that Cassandra can count them.
//
// A read that overlaps two commits can see the later without the earlier. So every write to a row that a split made
// repeats the split's number, and a reader who would miss the other parts always learns of them.

import { crc32 } from "node:zlib";
import { fail } from "../../model/errors.ts";
import { formatId, type MessageId } from "../../model/ids.ts";
import type { Lane } from "../../model/message.ts";
import { itemAt, sumOf } from "../../support/collections.ts";
import { bytesInRun, countInRun, decodeRun, encodeRun, type PackedMessage } from "../run.ts";
import { IN_LANE, keyOf, RUN_KINDS } from "./rows.ts";
import { LARGE_ROW_BYTES, type Log } from "./segment.ts";
import { nativeTtl, type Statement } from "./session.ts";

/** A run lasts as long as its last message, so they expire within this share of their life, and this time, of each other. */
const EXPIRY_SPREAD = { share: 0.1, mostMs: 3_600_000 };
/** A run with longer than this to live is rewritten by a removal, so that no neighbour keeps a deleted body for long. */
const MAX_MARKED_SECONDS = 10 * 86_400;
/** How long a bitmap outlasts its run, which must never be found without it. */
const BITMAP_MARGIN_SECONDS = 60;
/** How long an empty row keeps a split's number. It is needed only by reads that overlap the split. */
const EMPTY_ROW_SECONDS = 3600;
const CHECKSUM_BYTES = 4;
const NOTHING_REMOVED = Buffer.alloc(0);

/** One lane of one segment. */
export interface Place {
  log: Log;
  start: MessageId;
  lane: Lane;
}

export const RUN_COLUMNS = "id, run, removed, split, TTL(run) AS seconds_left";

export interface RunRow {
  id: MessageId;
  run: Buffer | null;
  removed: Buffer | null;
  split: number | null;
  seconds_left: number | null;
}

export interface Run {
  place: Place;
  /** It holds the ids from `first` to `key`. */
  first: MessageId;
  key: MessageId;
  written: readonly PackedMessage[];
  /** Those that have not been removed, expired or not. */
  messages: readonly PackedMessage[];
  bytes: number;
  /** By Cassandra's clock. */
  secondsLeft: number;
  /** The number of the latest split that wrote its row. */
  split: number | undefined;
}

/** Messages that are to share a row. */
export interface NewRun {
  messages: readonly PackedMessage[];
  seconds: number;
}

export const EMPTY_RUN: NewRun = { messages: [], seconds: EMPTY_ROW_SECONDS };

const AT_RUN = `${IN_LANE} AND id = ?`;
const WRITE = `UPDATE segments USING TTL ?
  SET run = ?, live = ?, bytes = ?, first_expiry = ?, expires_at = ?, removed = ?, split = ? WHERE ${AT_RUN}`;
const MARK = `UPDATE segments USING TTL ?
  SET removed = ?, live = ?, bytes = ?, first_expiry = ?, expires_at = ?, split = ? WHERE ${AT_RUN}`;

const rowKeyOf = ({ log, start, lane }: Place, key: MessageId): unknown[] => [
  ...keyOf(log, start),
  RUN_KINDS[lane],
  key,
];
const seedOf = ({ log, lane }: Place, key: MessageId): number =>
  crc32(`${log.queue.id} ${log.partition} ${lane} ${key}`);

/** The values of `live`, `bytes`, `first_expiry` and `expires_at`. An empty row never expires, so counts see its split. */
function summaryOf(messages: readonly PackedMessage[]): number[] {
  const expiries = messages.map(({ expiresAt }) => expiresAt);
  return [messages.length, sumOf(messages, ({ size }) => size), Math.min(...expiries), Math.max(...expiries)];
}

/** Undefined for a row that holds no message: a bitmap that has outlasted its run, or a key that a split left empty. */
export function openRun(place: Place, { id: key, run, removed, split, seconds_left }: RunRow): Run | undefined {
  if (!run) return undefined;
  const seed = seedOf(place, key);
  const written = decodeRun(run, place.log.partition, seed);
  const messages = written && removed?.length ? unmarked(written, removed, seed) : written;
  if (!written || !messages) throw fail.damagedRun(`${place.log.partition}:${formatId(key)}`);
  const first = written[0]?.id;
  const secondsLeft = (seconds_left ?? 0) + 1;
  return first && { place, first, key, written, messages, bytes: run.length, secondsLeft, split: split ?? undefined };
}

/** It covers the run's length, so that a bitmap does not pass beside what the run was before a removal rewrote it. */
const checksumOf = (bits: Buffer, length: number, seed: number): number => crc32(bits, crc32(String(length), seed));

function fits(bitmap: Buffer, length: number, seed: number): boolean {
  if (bitmap.length !== CHECKSUM_BYTES + Math.ceil(length / 8)) return false;
  return bitmap.readUInt32BE() === checksumOf(bitmap.subarray(CHECKSUM_BYTES), length, seed);
}

/** Whether a row's bitmap is not its run's. It is damaged, or else the read saw a removal and missed the rewrite before. */
export function isTorn(place: Place, { id, run, removed }: RunRow): boolean {
  return run !== null && !!removed?.length && !fits(removed, countInRun(run), seedOf(place, id));
}

function unmarked(written: readonly PackedMessage[], bitmap: Buffer, seed: number): PackedMessage[] | undefined {
  if (!fits(bitmap, written.length, seed)) return undefined;
  const bits = bitmap.subarray(CHECKSUM_BYTES);
  return written.filter((_, index) => (bits.readUInt8(index >> 3) & (1 << (index & 7))) === 0);
}

function bitmapOf({ place, key, written }: Run, staying: ReadonlySet<PackedMessage>): Buffer {
  const bitmap = Buffer.alloc(CHECKSUM_BYTES + Math.ceil(written.length / 8));
  const bits = bitmap.subarray(CHECKSUM_BYTES);
  for (const [index, message] of written.entries()) {
    if (!staying.has(message)) bits.writeUInt8(bits.readUInt8(index >> 3) | (1 << (index & 7)), index >> 3);
  }
  bitmap.writeUInt32BE(checksumOf(bits, written.length, seedOf(place, key)));
  return bitmap;
}

/** Divides neighbours into runs. Only a run of one message can be a large row. */
export function cutIntoRuns(messages: readonly PackedMessage[], now: number): NewRun[] {
  const runs: { messages: PackedMessage[]; bytes: number; from: number; to: number }[] = [];
  for (const message of messages) {
    const { expiresAt } = message;
    const bytes = bytesInRun(message);
    const run = runs.at(-1);
    if (run && run.bytes + bytes <= LARGE_ROW_BYTES) {
      const [from, to] = [Math.min(run.from, expiresAt), Math.max(run.to, expiresAt)];
      if (to - from <= Math.min((from - now) * EXPIRY_SPREAD.share, EXPIRY_SPREAD.mostMs)) {
        run.messages.push(message);
        Object.assign(run, { bytes: run.bytes + bytes, from, to });
        continue;
      }
    }
    runs.push({ messages: [message], bytes, from: expiresAt, to: expiresAt });
  }
  return runs.map((run) => ({ messages: run.messages, seconds: nativeTtl(run.to, now) }));
}

export const lastIdOf = ({ messages }: NewRun): MessageId => itemAt(messages, -1).id;

function write(place: Place, key: MessageId, run: NewRun, removed?: Buffer, split?: number): Statement {
  const { messages, seconds } = run;
  const packed = encodeRun(messages, seedOf(place, key));
  return { query: WRITE, params: [seconds, packed, ...summaryOf(messages), removed, split, ...rowKeyOf(place, key)] };
}

/** For ids above the head, where no row has ever been. */
export const appendRun = (place: Place, run: NewRun): Statement => write(place, lastIdOf(run), run);

/** Writes over whatever is left under a key. `split` numbers a commit that makes several rows of one. */
export const replaceRun = (place: Place, key: MessageId, run: NewRun, split?: number): Statement =>
  write(place, key, run, NOTHING_REMOVED, split);

export function removeFromRun(run: Run, going: readonly PackedMessage[]): Statement {
  const gone = new Set(going);
  const staying = run.messages.filter((message) => !gone.has(message));
  const { place, key, secondsLeft, split } = run;
  if (staying.length === 0 && split !== undefined) return replaceRun(place, key, EMPTY_RUN, split);
  if (staying.length === 0) return { query: `DELETE FROM segments WHERE ${AT_RUN}`, params: rowKeyOf(place, key) };
  if (secondsLeft > MAX_MARKED_SECONDS) {
    return replaceRun(place, key, { messages: staying, seconds: secondsLeft }, split);
  }
  const values = [bitmapOf(run, new Set(staying)), ...summaryOf(staying), split];
  return { query: MARK, params: [secondsLeft + BITMAP_MARGIN_SECONDS, ...values, ...rowKeyOf(place, key)] };
}
