import { hash } from "node:crypto";
import { type MessageId, parseHex } from "../../../model/ids.ts";
import type { MessageRef, StoredMessage } from "../../../model/message.ts";

/**
 * A message that a group's cursor has passed, and that the group has not finished with.
 * Entries are stored as JSON, so a field's name is part of the data format.
 */
export interface Entry {
  /** The partition and the id, so that keys sort in message order. */
  key: string;
  /** "dying" is on its way to the dead-letter queue. */
  state: "ready" | "reserved" | "delayed" | "dying";
  /** When a reservation lapses, a delay ends, or the move of a dying message is tried again. */
  until: number;
  /** As last seen. A PUT or another group may have changed it, so the log decides. */
  expiresAt: number;
  size: number;
  /** How often it was reserved. */
  count: number;
  /** Tells the latest reservation from earlier ones. */
  nonce?: string | undefined;
  /** When it was last reserved. */
  since?: number | undefined;
  /** When it was first reserved, if it has been again. */
  firstSince?: number | undefined;
  error?: string | undefined;
  /** What the latest holder said: that it runs a message which has lapsed on its own, or that it is doing so now. */
  holder?: "isolating" | "alone" | undefined;
  lapses?: LapseCounts | undefined;
  /** The message's own limit on reservations, as it was when last reserved. */
  ownLimit?: number | undefined;
  /** How long its outcome is kept, if it is. */
  keepSeconds?: number | undefined;
  /** What its latest holder last reported, as JSON. */
  progress?: string | undefined;
  /** As `shortNameOf` gives it. */
  workKey?: string | undefined;
  /** Only while it waits in its key's list. The ledger keeps this itself, whatever is in an entry that it is given. */
  place?: Place | undefined;
  /** Only until it is first reserved. The key is a short name, and the deadline the earliest of those it replaced. */
  debounce?: { key: string; deadline?: number | undefined } | undefined;
}

export interface Place {
  /** Its neighbours in the list. The first entry's `previous` is stale, which spares reserving a write to its page. */
  previous?: string | undefined;
  next?: string | undefined;
  /** It is its key's next message, and may be reserved. The lowest turn goes first. */
  turn?: number | undefined;
}

export interface LapseCounts {
  count: number;
  /** Those that happened while the message ran with nothing beside it. */
  alone: number;
  /** Whether the latest reservation that counted was one of them. */
  isLatest: boolean;
}

export const keyOf = ({ partition, id }: MessageRef): string => partition.toString(16).padStart(2, "0") + id;
export const partitionOf = (key: string): number => parseHex(key, 0, 2);
export const refOf = (key: string): MessageRef => ({ partition: partitionOf(key), id: key.slice(2) as MessageId });

/** The bounds of a search in one partition. */
export const keysThrough = (partition: number, id: MessageId): { fromKey: string; throughKey: string } => ({
  fromKey: keyOf({ partition, id: "" as MessageId }),
  throughKey: keyOf({ partition, id }),
});

const MAX_WHOLE_NAME = 48;

/** A sender's key as a ledger knows it. A long one is cut and hashed, to a length that no whole name has. */
export const shortNameOf = (name: string): string =>
  name.length <= MAX_WHOLE_NAME ? name : `${name.slice(0, 24).toWellFormed()}#${hash("sha256", name).slice(0, 32)}`;

export function readyEntry(
  message: Pick<StoredMessage, "partition" | "id" | "expiresAt" | "size">,
  workKey?: string,
  keepSeconds?: number,
): Entry {
  return {
    key: keyOf(message),
    state: "ready",
    until: 0,
    expiresAt: message.expiresAt,
    size: message.size,
    count: 0,
    keepSeconds,
    workKey: workKey && shortNameOf(workKey),
  };
}

/** Written out, because a spread is many times slower. */
export function entryLike(model: Entry, key: string, size: number, workKey?: string, place?: Place): Entry {
  const { state, until, expiresAt, count, nonce, since, error, holder, lapses, ownLimit, debounce } = model;
  return {
    key,
    state,
    until,
    expiresAt,
    size,
    count,
    nonce,
    since,
    firstSince: model.firstSince,
    error,
    holder,
    lapses,
    ownLimit,
    keepSeconds: model.keepSeconds,
    progress: model.progress,
    workKey,
    place,
    debounce,
  };
}

export const withPlace = (entry: Entry, place: Place | undefined): Entry =>
  entryLike(entry, entry.key, entry.size, entry.workKey, place);

/** Whether it waits behind its key. */
export const isParked = ({ place }: Entry): boolean => place !== undefined && place.turn === undefined;

/** Whether it is waiting out a delay after a try, as against before its first. */
export const isRetrying = ({ state, count, error }: Entry): boolean =>
  state === "delayed" && (count > 0 || error !== undefined);

/** When time alone will next change an entry. */
export const nextChangeOf = ({ state, until, expiresAt }: Entry): number =>
  state === "ready" ? expiresAt : Math.min(until, expiresAt);

export const isHeld = (entry: Entry, now: number): boolean => entry.state === "reserved" && nextChangeOf(entry) > now;

/** One group's hold on one message. */
export interface Reservation {
  groupId: string;
  key: string;
  nonce: string;
}

export const formatReservation = ({ groupId, key, nonce }: Reservation): string => `${groupId}-${key}-${nonce}`;

export function parseReservation(text: string): Reservation | undefined {
  const [, groupId, key, nonce] = /^([0-9a-z]{1,16})-([0-9a-f]{33})-([0-9a-f]{16})$/.exec(text) ?? [];
  return groupId && key && nonce ? { groupId, key, nonce } : undefined;
}
