import { isUtf8 } from "node:buffer";
import { groupBy } from "../support/collections.ts";
import { encodeHeader } from "../support/headers.ts";
import { rememberingLast } from "../support/memo.ts";
import type { BlobRef } from "./blob.ts";
import type { MessageId } from "./ids.ts";

/** A message's bytes. They are held as a string exactly when they are valid UTF-8, which saves most copies. */
export type Body = string | Buffer;

export const bodyOf = (bytes: Buffer): Body => (isUtf8(bytes) ? bytes.toString() : bytes);
export const bytesOf = (body: Body): Buffer => (typeof body === "string" ? Buffer.from(body) : body);

/** Where a dead letter failed, and how. */
export interface DeadLetter {
  queue: string;
  queueId: string;
  group: string;
  groupId: string;
  partition: number;
  messageId: MessageId;
  reservedCount: number;
  error?: string | undefined;
  failedAt: number;
  /** Here, or in the first queue in which it failed. */
  firstReservedAt?: number | undefined;
  /** Only if it was a dead letter already: its very first id, and its reservations in the queues before. */
  earlier?: { messageId: MessageId; reservedCount: number } | undefined;
}

/** What a message that was sent through SQS has besides its metadata. */
export interface SqsLabels {
  /** The data types of its metadata, other than `String`. A `Binary` value is in base64. */
  types?: Record<string, string> | undefined;
  /** Takes the place of `metadata` if it is over that limit, which keeps it out of headers. */
  largeMetadata?: Record<string, string> | undefined;
  dedupeId?: string | undefined;
  traceHeader?: string | undefined;
}

/** Makes a message replace the one before it with the same key, if that one is still waiting out its delay. */
export interface Debounce {
  key: string;
  /** By the same clock as `availableAt`, which an id need not be. */
  postedAt: number;
  /** No later post puts off the work beyond this. */
  deadline?: number | undefined;
}

/** The tick of a schedule that posted a message. */
export interface Tick {
  name: string;
  dueAt: number;
  /** The first of the earlier ticks that it also stands for, if any were missed. */
  missedSince?: number | undefined;
}

/** What only some messages have. Stored as JSON, so a field's name is part of the data format. */
export interface Attributes {
  contentType?: string | undefined;
  metadata?: Record<string, string> | undefined;
  /** Its real body. What is stored as its body is then only a notice. */
  blob?: BlobRef | undefined;
  /** The trace in which it was posted, as in `Trace`. */
  traceparent?: string | undefined;
  tracestate?: string | undefined;
  /**
   * When a delayed message becomes available to workers. One that has no delay, but has a key or keeps its result,
   * has 0. That puts it in the deferred lane, for version 1 too.
   */
  availableAt?: number | undefined;
  workKey?: string | undefined;
  debounce?: Debounce | undefined;
  /** Takes the place of the queue's setting, and of push's `retries`. Read it with `ownLimitOf`. */
  maxReservations?: number | undefined;
  /** How long its status is kept once a group has finished with it. Read it with `keptSecondsOf`. */
  keepResultSeconds?: number | undefined;
  /** The id of the one group that may work on a redriven message. */
  onlyGroup?: string | undefined;
  deadLetter?: DeadLetter | undefined;
  schedule?: Tick | undefined;
  /** Extra headers for when the message is pushed. */
  pushHeaders?: Record<string, string> | undefined;
  /** The ids of the queues that push has passed the message on from, so that it cannot go round for ever. */
  via?: string[] | undefined;
  sqs?: SqsLabels | undefined;
}

/** The attributes that say how a message is to be worked on, as against what is in it. */
export type Handling = Omit<Attributes, "contentType" | "metadata" | "traceparent" | "tracestate">;

/** How often a message may be tried, if it says. A dead letter keeps its limit only for when it is redriven. */
export const ownLimitOf = (attributes: Attributes | undefined): number | undefined =>
  attributes?.deadLetter ? undefined : attributes?.maxReservations;

/** The same goes for how long its status is kept. */
export const keptSecondsOf = (attributes: Attributes | undefined): number | undefined =>
  attributes?.deadLetter ? undefined : attributes?.keepResultSeconds;

export const hasKey = ({ attributes }: { attributes?: Attributes | undefined }): boolean =>
  attributes?.workKey !== undefined || attributes?.debounce !== undefined;

export interface MessageRef {
  partition: number;
  id: MessageId;
}

/** A message that has no id yet. Times here, as everywhere in core, are milliseconds since 1970. */
export interface Draft {
  partition: number;
  body: Body;
  ttlSeconds: number;
  expiresAt: number;
  attributes: Attributes | undefined;
}

export interface Message extends Draft, MessageRef {}

/** A message as a store gives it. Many uses need no more than this, so the rest is decoded only when asked for. */
export interface StoredMessage extends MessageRef {
  readonly expiresAt: number;
  /** As `sizeOf` gives it. */
  readonly size: number;
  /** Its bytes no longer match their checksum. */
  readonly isDamaged: boolean;
  /** It does not decode the body. A damaged message has none. */
  handling(): Handling | undefined;
  /** This and `json` throw a "damaged" Failure if it is. */
  decode(): Message;
  /** Its canonical JSON, which may be a view of a larger buffer. */
  json(): Buffer;
}

export const decoded = (stored: StoredMessage): Message => stored.decode();

/**
 * A partition keeps apart the messages that a group cannot simply take in turn, so that a worker never has to scan
 * past them. Readers see the two lanes as one.
 */
export type Lane = "direct" | "deferred";

export function laneOf({ attributes }: Pick<Draft, "attributes">): Lane {
  return attributes?.availableAt === undefined && attributes?.onlyGroup === undefined ? "direct" : "deferred";
}

export interface LaneRef extends MessageRef {
  lane: Lane;
}

export const laneRefOf = (message: Message): LaneRef => ({
  partition: message.partition,
  id: message.id,
  lane: laneOf(message),
});

export const sizeOfAttributes = rememberingLast((attributes: Attributes) =>
  Buffer.byteLength(JSON.stringify(attributes)),
);

export type Content = Pick<Draft, "body"> & Partial<Pick<Draft, "attributes">>;

/** The bytes that a message counts for against the limits on reads and commits. */
export function sizeOf({ body, attributes }: Content): number {
  return Buffer.byteLength(body) + (attributes ? sizeOfAttributes(attributes) : 0);
}

/** The same message, with its whole TTL ahead of it from `start`. */
export function withTtlFrom(message: Message, start: number): Message {
  return { ...message, expiresAt: start + message.ttlSeconds * 1000 };
}

export function idsByPartition(refs: readonly MessageRef[]): Map<number, MessageId[]> {
  const groups = [...groupBy(refs, (ref) => ref.partition)];
  return new Map(groups.map(([partition, group]) => [partition, [...new Set(group.map((ref) => ref.id))]]));
}

/** The type to send a message's bytes under. */
export function contentTypeOf({ body, attributes }: Draft): string {
  const isText = typeof body === "string" && !attributes?.blob;
  return attributes?.contentType ?? (isText ? "text/plain; charset=utf-8" : "application/octet-stream");
}

/** A message's metadata as the values of `X-Custom-Data` headers. */
export function customDataOf(metadata: Readonly<Record<string, string>> = {}): string[] {
  return Object.entries(metadata).map(([key, value]) => encodeHeader(`${key}=${value}`));
}
