import type { MessageId } from "../../../model/ids.ts";
import type { Entries } from "./entries.ts";
import { type Entry, refOf, withPlace } from "./entry.ts";

/** A message that comes back is put in order among this many. Only a higher limit can have more come back at once. */
const SORTED_RETURNS = 32;

/** A work key that has unfinished messages. */
export interface KeyRecord {
  key: string;
  /** How many of its messages are reserved, and how many are in its list. */
  held: number;
  listed: number;
  /** The ends of the list. */
  first?: string | undefined;
  last?: string | undefined;
  /** Its first entry's turn. The key keeps it until a message is reserved, whichever that turns out to be. */
  turn?: number | undefined;
  /** The ids of those that were reserved past a limit of 1, as a batch is. */
  batched?: readonly MessageId[] | undefined;
}

/**
 * The messages that wait for one key, in the order in which they are to be worked. The list is linked through their
 * entries, which stay in message order: a post to a thousand keys writes a few pages, as does working them off.
 */
export class KeyList {
  constructor(
    readonly record: KeyRecord,
    private readonly entries: Entries,
  ) {}

  first(): Entry | undefined {
    return this.entryAt(this.record.first);
  }

  after({ place }: Entry): Entry | undefined {
    return this.entryAt(place?.next);
  }

  /** Stores an entry in the list, at the end. `stored` is what it replaces, which is in no list. */
  append(stored: Entry | undefined, entry: Entry): void {
    this.insert(stored, entry, this.entryAt(this.record.last), undefined);
  }

  /** The same for a message that has been tried. It goes at the front, behind only older ones that came back too. */
  restore(stored: Entry | undefined, entry: Entry): void {
    const goesBefore = (other: Entry): boolean =>
      other.since !== undefined && refOf(other.key).id < refOf(entry.key).id;
    let previous: Entry | undefined;
    let next = this.first();
    for (let passed = 0; next && goesBefore(next) && passed < SORTED_RETURNS; passed++) {
      [previous, next] = [next, this.after(next)];
    }
    this.insert(stored, entry, previous, next);
  }

  /** Closes the list over an entry, which the caller then replaces or removes. */
  unlink({ key, place }: Entry): void {
    const { record } = this;
    const previous = key === record.first ? undefined : this.entryAt(place?.previous);
    const next = previous && this.entryAt(place?.next);
    if (previous) this.setNext(previous, place?.next);
    else record.first = place?.next;
    if (next) this.place(next, previous?.key, next.place?.next);
    if (key === record.last) record.last = previous?.key;
    record.listed--;
  }

  /** Only the first entry has a turn. */
  setTurn(first: Entry, turn: number | undefined): void {
    this.place(first, undefined, first.place?.next, turn);
  }

  private insert(stored: Entry | undefined, entry: Entry, previous: Entry | undefined, next: Entry | undefined): void {
    const { record } = this;
    if (previous) this.setNext(previous, entry.key);
    else record.first = entry.key;
    if (next) this.place(next, entry.key, next.place?.next);
    else record.last = entry.key;
    record.listed++;
    // An entry that will be offered anyway is kept out of the parked tree, where another key's backlog may be.
    const turn = !previous && entry.state === "ready" ? record.turn : undefined;
    this.entries.replace(stored, withPlace(entry, { previous: previous?.key, next: next?.key, turn }));
  }

  private setNext(entry: Entry, next: string | undefined): void {
    this.place(entry, entry.place?.previous, next, entry.place?.turn);
  }

  private place(entry: Entry, previous?: string, next?: string, turn?: number): void {
    this.entries.replace(entry, withPlace(entry, { previous, next, turn }));
  }

  private entryAt(key: string | undefined): Entry | undefined {
    return key === undefined ? undefined : this.entries.getUnreserved(key);
  }
}
