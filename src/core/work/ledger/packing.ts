// Messages that are posted and reserved together have entries that differ only in key, size and work key. Storing the
// rest once makes a page of them a quarter of the size.

import { type Entry, entryLike, withPlace } from "./entry.ts";

/** The last three are its place, with 0 for what that lacks. */
type Follower = [key: string, size: number, workKey?: string, previous?: string | 0, next?: string | 0, turn?: number];

/** An entry, and those that follow it and are otherwise the same. It is stored as JSON. */
export interface PackedEntry extends Entry {
  followers?: Follower[] | undefined;
}

/** An error or progress is never shared: splitting its followers would copy it, and swell a commit by more than was counted. */
const areAlike = (a: Entry, b: Entry): boolean =>
  a.nonce === b.nonce &&
  a.state === b.state &&
  a.until === b.until &&
  a.expiresAt === b.expiresAt &&
  a.count === b.count &&
  a.since === b.since &&
  a.firstSince === b.firstSince &&
  a.holder === b.holder &&
  a.lapses === b.lapses &&
  a.ownLimit === b.ownLimit &&
  a.debounce === b.debounce &&
  a.keepSeconds === b.keepSeconds &&
  a.progress === undefined &&
  b.progress === undefined &&
  a.error === undefined &&
  b.error === undefined;

function asFollower({ key, size, workKey, place }: Entry): Follower {
  if (workKey === undefined) return [key, size];
  return place ? [key, size, workKey, place.previous ?? 0, place.next ?? 0, place.turn ?? 0] : [key, size, workKey];
}

function fromFollower(leader: Entry, follower: Follower): Entry {
  const [key, size, workKey, previous, next, turn] = follower;
  const place =
    previous === undefined
      ? undefined
      : { previous: previous || undefined, next: next || undefined, turn: turn || undefined };
  return entryLike(leader, key, size, workKey, place);
}

export function packEntries(entries: readonly Entry[]): PackedEntry[] {
  const packed: PackedEntry[] = [];
  for (const entry of entries) {
    const leader = packed.at(-1);
    if (leader && areAlike(leader, entry)) {
      leader.followers ??= [];
      leader.followers.push(asFollower(entry));
    } else packed.push(withPlace(entry, entry.place));
  }
  return packed;
}

export function unpackEntries(packed: readonly PackedEntry[]): Entry[] {
  const entries: Entry[] = [];
  for (const leader of packed) {
    entries.push(withPlace(leader, leader.place));
    for (const follower of leader.followers ?? []) entries.push(fromFollower(leader, follower));
  }
  return entries;
}
