import { fromBase64, toBase64 } from "./bytes.ts";
import { checkFinite } from "./checks.ts";
import type { TraceContext } from "./tracing.ts";
import { type Fields, fromWire, toDate } from "./wire.ts";

/** Text, bytes, or an object or array to send as JSON. */
export type Body = string | Uint8Array | object;

export interface MessageOptions {
  ttlSeconds?: number;
  /** Holds the message back from workers and push. Readers see it at once. */
  delaySeconds?: number;
  partition?: number;
  /** Messages with the same key go to the same partition. */
  partitionKey?: string;
  /**
   * Messages with the same key are worked one at a time and in order, unless `maxReservedPerKey` allows more. Keys take
   * turns, so one key's backlog delays no other.
   */
  workKey?: string;
  /** Of messages with this key only the last is worked, once its `delaySeconds` have passed with no newer one. */
  debounceKey?: string;
  /** The longest that newer messages can put the work off. */
  debounceMaxSeconds?: number;
  contentType?: string;
  metadata?: Record<string, string>;
  /** A second message with this key is not stored, for `dedupeTtlSeconds`. */
  dedupeKey?: string;
  dedupeTtlSeconds?: number;
  /** How often it is tried before it is a dead letter, whatever the queue, its subscribers or a worker would allow. */
  maxReservations?: number;
  /** Keeps its status and result for this long once it has ended. */
  keepResultSeconds?: number;
}

/** Where a message is. Any `Message` or `Posted` will do; a string is `ID` (partition 1) or `PARTITION:ID`. */
export type MessageRef = string | { readonly id: string; readonly partition: number };

/** Where and why a message failed. */
export interface DeadLetter {
  queue: string;
  group: string;
  messageId: string;
  partition: number;
  reservedCount: number;
  error: string | null;
  failedAt: Date;
}

/** The tick of a schedule that posted a message. */
export interface Tick {
  name: string;
  dueAt: Date;
  /** The first of the earlier ticks that it also stands for, if any were missed. */
  missedSince?: Date;
}

/** A body that is too large to come with its message. */
export interface BlobInfo {
  id: string;
  size: number;
  /** In hex. */
  sha256: string;
}

export interface WireMessage {
  message_id: string;
  timestamp: string;
  partition: number;
  body?: string;
  blob?: BlobInfo;
  encoding?: "base64";
  content_type?: string;
  metadata?: Record<string, string>;
  traceparent?: string;
  tracestate?: string;
  available_at?: number;
  work_key?: string;
  debounce_key?: string;
  max_reservations?: number;
  keep_result?: number;
  schedule?: Fields;
  dead_letter?: Fields;
  reservation_id?: string;
  reserved_count?: number;
  reserved_until?: number | null;
  attempt?: number;
  lapsed?: boolean;
  queue?: string;
}

export class Message {
  readonly id: string;
  readonly partition: number;
  /** The id's time in decimal seconds, exact to 100 ns. */
  readonly timestamp: string;
  /** A string if the stored bytes are UTF-8, however they were posted. Otherwise the bytes. With a `blob`, it throws. */
  declare readonly body: string | Uint8Array;
  /** Set if the body must be fetched, with `queue.download`. */
  declare readonly blob?: BlobInfo;
  declare readonly contentType?: string;
  declare readonly metadata?: Readonly<Record<string, string>>;
  /** The trace in which it was posted, as in W3C Trace Context. */
  declare readonly traceparent?: string;
  declare readonly tracestate?: string;
  /** When a delayed message is due. */
  declare readonly availableAt?: Date;
  declare readonly workKey?: string;
  declare readonly debounceKey?: string;
  /** Its own limit on tries, if it was posted with one. */
  declare readonly maxReservations?: number;
  declare readonly keepResultSeconds?: number;
  declare readonly schedule?: Tick;
  declare readonly deadLetter?: DeadLetter;
  declare readonly reservationId?: string;
  /** How many times it has been reserved, this time included. */
  declare readonly reservedCount?: number;
  declare readonly reservedUntil?: Date;
  /** Resumes `read` or `follow` just after this message. */
  declare readonly cursor?: string;
  /** Where it is, if it came from `client.follow`. */
  declare readonly queue?: string;

  constructor(wire: WireMessage, cursor?: string) {
    this.id = wire.message_id;
    this.partition = wire.partition;
    this.timestamp = wire.timestamp;
    if (wire.blob) {
      this.blob = wire.blob;
      Object.defineProperty(this, "body", { get: refuseBody });
    } else this.body = wire.encoding === "base64" ? fromBase64(wire.body as string) : (wire.body as string);
    if (wire.content_type) this.contentType = wire.content_type;
    if (wire.metadata) this.metadata = wire.metadata;
    if (wire.traceparent) this.traceparent = wire.traceparent;
    if (wire.tracestate) this.tracestate = wire.tracestate;
    if (wire.available_at) this.availableAt = toDate(wire.available_at);
    if (wire.work_key) this.workKey = wire.work_key;
    if (wire.debounce_key) this.debounceKey = wire.debounce_key;
    if (wire.max_reservations) this.maxReservations = wire.max_reservations;
    if (wire.keep_result) this.keepResultSeconds = wire.keep_result;
    if (wire.schedule) this.schedule = fromWire(wire.schedule);
    if (wire.dead_letter) this.deadLetter = fromWire(wire.dead_letter);
    if (wire.reservation_id) this.reservationId = wire.reservation_id;
    if (wire.reserved_count !== undefined) this.reservedCount = wire.reserved_count;
    if (wire.reserved_until) this.reservedUntil = toDate(wire.reserved_until);
    if (cursor) this.cursor = cursor;
    if (wire.queue) this.queue = wire.queue;
  }

  get postedAt(): Date {
    return toDate(this.timestamp);
  }

  /** The body as text. Bytes that are not UTF-8 become U+FFFD. */
  text(): string {
    return typeof this.body === "string" ? this.body : new TextDecoder().decode(this.body);
  }

  json(): unknown {
    return JSON.parse(this.text());
  }

  /** Exactly the bytes that were posted. */
  bytes(): Uint8Array {
    return typeof this.body === "string" ? new TextEncoder().encode(this.body) : this.body;
  }

  toJSON(): object {
    return this.blob || typeof this.body === "string"
      ? { ...this }
      : { ...this, body: toBase64(this.body), encoding: "base64" };
  }
}

/** Code that knows nothing of blobs must not go on as if the body were empty. */
function refuseBody(this: Message): never {
  throw new TypeError(
    `The body of ${this.id} is a blob of ${this.blob?.size} bytes. Read it with queue.download(message)`,
  );
}

export interface ReservedMessage extends Message {
  readonly reservationId: string;
  readonly reservedCount: number;
  readonly reservedUntil: Date;
}

export interface FollowedMessage extends Message {
  readonly cursor: string;
}

/** What is sent for a body, and the content type that it has unless the caller gives one. */
export function encodeBody(body: Body): { content: string | Uint8Array; type?: string } {
  if (typeof body === "string" || ArrayBuffer.isView(body)) return { content: body as string | Uint8Array };
  // JSON would turn a Map, an ArrayBuffer, a promise or a stream into something that has lost its contents.
  const kind = Object.prototype.toString.call(body).slice("[object ".length, -1);
  if (kind === "Array" || (kind === "Object" && !(Symbol.asyncIterator in body))) {
    return { content: JSON.stringify(body), type: "application/json" };
  }
  const given = kind === "Object" ? "a stream" : kind;
  const advice = /stream|Blob|File/i.test(given) ? ". For that, use queue.upload" : "";
  throw new TypeError(
    `A message body must be a string, a Uint8Array, or an object or array for JSON, not ${given}${advice}`,
  );
}

/** One entry of a batch, as JSON. Encoding it at once fixes its size, and its content if the caller reuses a buffer. */
export function encodeEntry(body: Body, options: MessageOptions, trace?: TraceContext): string {
  const { content, type } = encodeBody(body);
  const isText = typeof content === "string";
  return JSON.stringify({
    body: isText ? content : toBase64(content),
    encoding: isText ? undefined : "base64",
    ...wireFieldsOf(options, trace, type),
  });
}

/** A message's fields other than its body. */
export function wireFieldsOf(options: MessageOptions, trace?: TraceContext, type?: string): Fields {
  checkFinite("ttlSeconds", options.ttlSeconds);
  checkFinite("delaySeconds", options.delaySeconds);
  checkFinite("partition", options.partition);
  checkFinite("partitionKey", options.partitionKey);
  checkFinite("workKey", options.workKey);
  checkFinite("debounceKey", options.debounceKey);
  checkFinite("debounceMaxSeconds", options.debounceMaxSeconds);
  checkFinite("dedupeKey", options.dedupeKey);
  checkFinite("dedupeTtlSeconds", options.dedupeTtlSeconds);
  checkFinite("maxReservations", options.maxReservations);
  checkFinite("keepResultSeconds", options.keepResultSeconds);
  return {
    ttl: options.ttlSeconds,
    delay: options.delaySeconds,
    partition: options.partition,
    partition_key: options.partitionKey,
    work_key: options.workKey,
    debounce_key: options.debounceKey,
    debounce_max: options.debounceMaxSeconds,
    content_type: options.contentType ?? type,
    metadata: options.metadata,
    dedupe_key: options.dedupeKey,
    dedupe_ttl: options.dedupeTtlSeconds,
    max_reservations: options.maxReservations,
    keep_result: options.keepResultSeconds,
    traceparent: trace?.traceparent,
    tracestate: trace?.tracestate,
  };
}

/** A message's place in a path. Anything but an id there would name another call, such as the purge. */
export function messageAddress(message: MessageRef): string {
  if (typeof message !== "string" && typeof message?.id !== "string") {
    const given = message instanceof Promise ? "a promise: await it first" : message === null ? "null" : typeof message;
    throw new TypeError(`Give a message, a job or an id, and not ${given}`);
  }
  const address = typeof message === "string" ? message : `${message.partition}:${message.id}`;
  if (!/^(\d+:)?[\da-f-]{32,36}$/i.test(address)) throw new TypeError(`${JSON.stringify(address)} is not a message id`);
  return address;
}
