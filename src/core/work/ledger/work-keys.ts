import { END, earlierOf, type MessageId, microsecondsOf } from "../../../model/ids.ts";
import { leastOf } from "../../../support/collections.ts";
import type { Entries } from "./entries.ts";
import { type Entry, keysThrough, partitionOf, refOf, withPlace } from "./entry.ts";
import { KeyList, type KeyRecord } from "./key-list.ts";
import type { TreeFormat } from "./nodes.ts";
import type { Tree } from "./tree.ts";

/** One change takes no more delayed messages than this out of a key's way. `stalled` finds the key for the rest. */
const MAX_SET_ASIDE = 128;

/** It is stored as JSON, so a field's name is part of the data format. */
export interface KeySummary {
  /** The lowest limit under which a key that has no turn would get on. */
  neededLimit?: number | undefined;
}

/** A key that has no holder and no turn is behind a delayed message, which only a limit of 1 waits for. */
const neededLimitOf = ({ held, first, turn }: KeyRecord): number | undefined =>
  first === undefined || turn !== undefined ? undefined : Math.max(held + 1, 2);

/** A commit that works many keys writes most of their records, so they are stored without names, and 0 for a gap. */
type PackedRecord = [
  key: string,
  held: number,
  listed: number,
  first: string | 0,
  last: string | 0,
  turn: number,
  batched?: readonly MessageId[],
];

function packRecord({ key, held, listed, first, last, turn, batched }: KeyRecord): PackedRecord {
  const packed: PackedRecord = [key, held, listed, first ?? 0, last ?? 0, turn ?? 0];
  if (batched) packed[6] = batched;
  return packed;
}

function unpackRecord([key, held, listed, first, last, turn, batched]: PackedRecord): KeyRecord {
  return { key, held, listed, first: first || undefined, last: last || undefined, turn: turn || undefined, batched };
}

export const KEY_RECORDS: TreeFormat<KeyRecord, KeySummary> = {
  leafItems: 128,
  summarise: (records) => ({ neededLimit: leastOf(records, neededLimitOf) }),
  combine: (summaries) => ({ neededLimit: leastOf(summaries, ({ neededLimit }) => neededLimit) }),
  packing: { pack: (records) => records.map(packRecord), unpack: (packed: PackedRecord[]) => packed.map(unpackRecord) },
};

function noteBatch(record: KeyRecord, stored: Entry | undefined, entry: Entry | undefined): void {
  const [wasHeld, isHeld] = [stored?.state === "reserved", entry?.state === "reserved"];
  if (wasHeld === isHeld) return;
  const { id } = refOf(((entry ?? stored) as Entry).key);
  const others = record.batched?.filter((other) => other !== id) ?? [];
  record.batched = isHeld ? [...others, id] : others.length > 0 ? others : undefined;
}

/** A message that has come back from a batch need not wait for the later ones that are still held. */
function aheadOfBatch(list: KeyList): Entry | undefined {
  const { batched, held } = list.record;
  const first = batched?.length === held ? list.first() : undefined;
  return first && batched?.every((id) => refOf(first.key).id < id) ? first : undefined;
}

export interface KeyRules {
  /** How many messages of one key may be reserved at once. */
  limit: number;
  now(): number;
}

/**
 * Keeps each work key's messages in order, within its limit, and in turn with the other keys.
 *
 * A key's waiting messages form a list. While the key is under its limit, the first of them is **offered**: it has a
 * turn, and workers take the lowest. The rest are **parked**, and no search for work reads them. Once a message is
 * reserved, its key's next turn is behind every other. A key with nothing unfinished has no record.
 *
 * A turn is a time in microseconds, like that in an id, so that messages with no key take their place among them.
 */
export class WorkKeys {
  /** Whether a key has been given a turn, which a worker may be waiting for. */
  hasOffered = false;

  constructor(
    private readonly records: Tree<KeyRecord, KeySummary>,
    private readonly entries: Entries,
    private readonly rules: KeyRules,
    /** No turn is later than this, nor any keyed message. */
    public lastTurn = 0,
  ) {}

  /** For the changes that follow. */
  limitTo(limit: number): void {
    this.rules.limit = limit;
  }

  /** A step for `Entries.run`, which stores a change to an entry of a key. `stored` is undefined if it is new, and `entry` if it is to go. */
  change(workKey: string, stored: Entry | undefined, entry: Entry | undefined): void {
    const list = this.open(workKey);
    const { record } = list;
    const waits = entry?.state === "ready" || entry?.state === "delayed";
    if (stored?.state === "reserved") record.held--;
    if (entry?.state === "reserved") record.held++;
    if (record.batched || (record.held > 1 && this.rules.limit === 1)) noteBatch(record, stored, entry);

    if (waits && stored?.place) {
      const place = entry.state === "ready" ? stored.place : { ...stored.place, turn: undefined };
      this.entries.replace(stored, withPlace(entry, place));
    } else if (waits) this.enlist(list, stored, entry);
    else {
      if (stored?.place) list.unlink(stored);
      if (stored?.place && entry?.state === "reserved") record.turn = undefined;
      if (entry) this.entries.replace(stored, withPlace(entry, undefined));
      else if (stored) this.entries.remove(stored);
    }
    this.advance(list);
  }

  /**
   * The entries of a partition that would be taken if this many were reserved now, in order: those that are offered,
   * and then those that would follow them, as far as the limit allows.
   */
  async upcoming(partition: number, count: number, maxBytes: number): Promise<Entry[]> {
    const upcoming = await this.entries.offered({ ...keysThrough(partition, END), limit: count, maxBytes });
    if (this.rules.limit === 1) return upcoming;
    const taken = new Map<string, number>();
    // The array grows as it is walked, just as the keys come round again.
    for (const entry of upcoming) {
      if (upcoming.length >= count) break;
      const list = await this.entries.run(() => this.open(entry.workKey as string));
      const held = (taken.get(list.record.key) ?? list.record.held) + 1;
      taken.set(list.record.key, held);
      const next = held < this.rules.limit ? await this.entries.run(() => list.after(entry)) : undefined;
      if (next?.state === "ready" && partitionOf(next.key) === partition) upcoming.push(next);
    }
    return upcoming;
  }

  /** The entry under a key, if it may be reserved. One that was offered before the limit was lowered is parked again. */
  confirmOffer(key: string): Promise<Entry | undefined> {
    return this.entries.run(() => {
      const entry = this.entries.getUnreserved(key);
      if (entry?.place?.turn === undefined) return undefined;
      const list = this.open(entry.workKey as string);
      if (list.record.held < this.rules.limit || aheadOfBatch(list)) return entry;
      list.setTurn(entry, undefined);
      this.advance(list);
      return undefined;
    });
  }

  /** Reads together the pages of the entries that will be offered once these have ended. */
  preloadSuccessors(held: readonly Entry[]): Promise<void> {
    const successors: string[] = [];
    for (const { workKey } of held) {
      const record = workKey === undefined ? undefined : this.records.peek(workKey);
      if (record?.first !== undefined && record.turn === undefined) successors.push(record.first);
    }
    return this.entries.preloadParked(successors);
  }

  /** A batch that begins with an entry must end before this, the next message of its key that someone holds. */
  async nextHeldAfter({ key, workKey = "" }: Entry): Promise<MessageId> {
    const { batched = [] } = await this.entries.run(() => this.open(workKey).record);
    return batched.filter((id) => id > refOf(key).id).reduce(earlierOf, END);
  }

  /** Keys that could get on, and have not: the limit was raised, or many delayed messages were in the way. */
  async stalled(count: number, maxBytes: number): Promise<string[]> {
    const { limit } = this.rules;
    if (limit === 1) return [];
    const records = await this.records.find({
      limit: count,
      maxBytes,
      mayMatch: ({ neededLimit }) => neededLimit !== undefined && neededLimit <= limit,
      matches: (record) => (neededLimitOf(record) ?? Number.NaN) <= limit,
    });
    return records.map(({ key }) => key);
  }

  resume(workKey: string): Promise<void> {
    return this.entries.run(() => this.advance(this.open(workKey)));
  }

  /** The list has a copy of the record, which `advance` stores last of all, so a step that stops leaves it as it was. */
  private open(key: string): KeyList {
    const { held = 0, listed = 0, first, last, turn, batched } = this.records.getNow(key) ?? {};
    return new KeyList({ key, held, listed, first, last, turn, batched }, this.entries);
  }

  private enlist(list: KeyList, stored: Entry | undefined, entry: Entry): void {
    const { record } = list;
    const postedAt = microsecondsOf(refOf(entry.key).id);
    const isNew = entry.since === undefined;
    if (isNew) this.lastTurn = Math.max(this.lastTurn, postedAt);
    if (record.listed === 0 && record.held < this.rules.limit && entry.state === "ready") {
      // A message that fails over and over must not be first every time.
      this.offer(record, isNew ? postedAt : this.nextTurn());
    }
    if (isNew) list.append(stored, entry);
    else list.restore(stored, entry);
  }

  /** Offers a key's first message if it may be worked now, and stores the record. */
  private advance(list: KeyList): void {
    const { record } = list;
    const first = record.held < this.rules.limit ? this.firstToWaitFor(list) : aheadOfBatch(list);
    if (first?.state === "ready") {
      if (record.turn === undefined) this.offer(record, this.nextTurn());
      if (first.place?.turn !== record.turn) list.setTurn(first, record.turn);
    } else record.turn = undefined;
    this.records.replaceNow(record.key, record.held + record.listed > 0 ? record : undefined);
  }

  /** Above a limit of 1 there is no order to keep, so a delayed message leaves the list until it is due. */
  private firstToWaitFor(list: KeyList): Entry | undefined {
    let first = list.first();
    for (let left = this.rules.limit > 1 ? MAX_SET_ASIDE : 0; left > 0 && first?.state === "delayed"; left--) {
      list.unlink(first);
      this.entries.replace(first, withPlace(first, undefined));
      first = list.first();
    }
    return first;
  }

  private offer(record: KeyRecord, turn: number): void {
    record.turn = turn;
    this.hasOffered = true;
  }

  private nextTurn(): number {
    this.lastTurn = Math.max(this.lastTurn + 1, Math.floor(this.rules.now() * 1000));
    return this.lastTurn;
  }
}
