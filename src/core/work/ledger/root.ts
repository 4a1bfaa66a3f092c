// A ledger's root. It is stored as JSON, so a field's name is part of the data format.

import { BEGINNING, type MessageId } from "../../../model/ids.ts";
import type { Lane } from "../../../model/message.ts";
import { sumOf } from "../../../support/collections.ts";
import type { OutcomeSummary } from "./outcomes.ts";
import type { RateWindow } from "./rate.ts";
import type { TreeRoots } from "./trees.ts";

/** A group's cursor in each lane of a partition, and its entries there by state. */
export interface Progress extends Record<Lane, MessageId> {
  /** Those that have no work key. */
  ready: number;
  /** Those that are ready and have one. */
  offered?: number | undefined;
  parked?: number | undefined;
  reserved: number;
  delayed: number;
  /**
   * How many of the messages ever stored in the partition are known not to have expired unfinished, or were counted as
   * having done so. Undefined until an audit has found where the group stands.
   */
  accounted?: number | undefined;
  /** The store's own count of expired messages at that audit. */
  storeExpired?: number | undefined;
}

export interface Root extends TreeRoots {
  /** Where the group starts in a partition that it has no progress in. */
  origin: MessageId;
  partitions: Record<number, Progress>;
  acked: number;
  lapsed: number;
  expired?: number | undefined;
  debounced?: number | undefined;
  cancelled?: number | undefined;
  reservations?: number | undefined;
  /** The latest time to which a dead letter's move was put off. */
  movesPutOffUntil?: number | undefined;
  /** Whether a message with its own limit on reservations was ever reserved. */
  hasOwnLimits?: boolean | undefined;
  /** The partition that was last served, so that each gets its turn. */
  lastPartition: number;
  rate: RateWindow;
  /** Messages ahead of the cursors that are being deleted, by key, and until when no worker may be given them. */
  withdrawn?: Record<string, number> | undefined;
  /** The cursors were put back, and the deferred lanes have not all been indexed since. */
  isRewound?: boolean | undefined;
  /** A purge has begun, so the messages that an audit finds missing were cancelled. */
  isPurging?: boolean | undefined;
  /** Whether the queue has ever been sent a message with a key. */
  hasKeys?: boolean | undefined;
  lastTurn?: number | undefined;
}

export function startingAt(origin: MessageId): Progress {
  const accounted = origin === BEGINNING ? 0 : undefined;
  return { direct: origin, deferred: origin, ready: 0, reserved: 0, delayed: 0, accounted };
}

export function parseRoot(text: string | undefined): Root {
  if (text === undefined) return { origin: BEGINNING, partitions: {}, acked: 0, lapsed: 0, lastPartition: 0, rate: [] };
  const stored = JSON.parse(text) as Root | { keyed: Root };
  return "keyed" in stored ? stored.keyed : stored;
}

/** Version 1 knows nothing of keys, and would hand their messages out in any order. The wrapping makes it fail. */
export const rootText = (root: Root): string => JSON.stringify(root.hasKeys ? { keyed: root } : root);

/** How much a ledger's outcomes take, which its root alone tells. */
export function keptBytesIn(text: string | undefined): number {
  const top = parseRoot(text).outcomes?.top;
  return top && "branches" in top ? sumOf(top.branches as OutcomeSummary[], ({ bytes }) => bytes) : 0;
}
