// A run is some neighbouring messages in one buffer:
//
//   count (2 bytes) | an entry for each message | checksum of the contents (4) | checksum of all before (4) | contents
//
// Content is a message's canonical JSON, followed by the JSON of any attributes that cannot be had from it. A body
// that is not text, is very large, stands for a blob, or that escaping would more than double, is kept as its own bytes,
// followed by all its attributes. If the contents fail their checksum, each entry's own tells which message is damaged,
// so a flipped bit there costs one message. Numbers are big-endian.

import { crc32 } from "node:zlib";
import { fail } from "../model/errors.ts";
import { formatId, idsAt, type MessageId } from "../model/ids.ts";
import {
  type Attributes,
  bodyOf,
  bytesOf,
  type Draft,
  type Handling,
  type Message,
  type StoredMessage,
  sizeOf,
} from "../model/message.ts";
import { BODY_FIELD, endOfJson, messageJson, startOfJson } from "../model/message-json.ts";
import { sumOf } from "../support/collections.ts";
import { jsonBytes } from "../support/json-bytes.ts";

const COUNT_BYTES = 2;
const CHECKSUM_BYTES = 4;
/** Where each field is in an entry. An id's 31 hex digits are followed by one for the content's form. */
const AT = { idAndForm: 0, expiresAt: 16, ttl: 22, size: 26, length: 30, extraLength: 34, checksum: 38 } as const;
const ENTRY_BYTES = 42;
const TIME_BYTES = 6;

const FORMS = { json: "0", raw: "1" } as const;
/** A larger message is not escaped, which could take it past what Cassandra can write at once. */
const MAX_JSON_BYTES = 2 * 2 ** 20;

/** The fields of canonical JSON that are read back. */
interface Canonical {
  body: string;
  content_type?: string;
  metadata?: Record<string, string>;
  traceparent?: string;
  tracestate?: string;
}

/** The attributes that those fields hold. */
const IN_CANONICAL = new Set(["contentType", "metadata", "traceparent", "tracestate"]);

/** A message in the form that a run holds. It moves from one run to another without being decoded. */
export class PackedMessage implements StoredMessage {
  constructor(
    readonly partition: number,
    readonly id: MessageId,
    readonly expiresAt: number,
    readonly ttlSeconds: number,
    readonly size: number,
    readonly form: string,
    readonly content: Buffer,
    /** How much of the content's end is attributes. */
    readonly extraLength: number,
    readonly checksum: number,
    /** Undefined until it is known. */
    private isIntact?: boolean,
  ) {}

  get isDamaged(): boolean {
    this.isIntact ??= crc32(this.content) === this.checksum;
    return !this.isIntact;
  }

  handling(): Handling | undefined {
    const { content, extraLength } = this;
    if (extraLength === 0 || this.isDamaged) return undefined;
    return JSON.parse(content.toString("utf8", content.length - extraLength)) as Attributes;
  }

  decode(): Message {
    const { partition, id, ttlSeconds, expiresAt, content } = this;
    if (this.isDamaged) throw fail.damagedMessage(`${partition}:${formatId(id)}`);
    const end = content.length - this.extraLength;
    const extra = this.handling();
    if (this.form === FORMS.raw) {
      return { partition, id, body: bodyOf(content.subarray(0, end)), ttlSeconds, expiresAt, attributes: extra };
    }
    const canonical = JSON.parse(content.toString("utf8", 0, end)) as Canonical;
    const { body, content_type: contentType, metadata, traceparent, tracestate } = canonical;
    const labelled = contentType === undefined && !metadata ? extra : { contentType, metadata, ...extra };
    const attributes = traceparent === undefined ? labelled : { ...labelled, traceparent, tracestate };
    return { partition, id, body, ttlSeconds, expiresAt, attributes };
  }

  json(): Buffer {
    const { content, extraLength } = this;
    if (this.form === FORMS.raw || this.isDamaged) return Buffer.from(messageJson(this.decode()));
    return extraLength === 0 ? content : content.subarray(0, -extraLength);
  }
}

/** A message that is packed but for its id, which is most of the work and needs no transaction. */
export type Prepared = Pick<
  PackedMessage,
  "partition" | "expiresAt" | "ttlSeconds" | "size" | "form" | "content" | "extraLength"
>;

/** Room for the start of the JSON, which is this long for any id from 2001 to 2286. */
const ID_ROOM = startOfJson(idsAt(10n ** 16n).first).length;
const BEFORE_BODY = " ".repeat(ID_ROOM) + BODY_FIELD;

function extraJson(attributes: Attributes | undefined): string {
  const extra: Record<string, unknown> = {};
  let hasAny = false;
  for (const name in attributes) {
    const value = attributes[name as keyof Attributes];
    if (value === undefined || IN_CANONICAL.has(name)) continue;
    extra[name] = value;
    hasAny = true;
  }
  return hasAny ? JSON.stringify(extra) : "";
}

export function prepare(draft: Draft): Prepared {
  const { partition, expiresAt, ttlSeconds, body, attributes } = draft;
  const size = sizeOf(draft);
  if (typeof body === "string" && size <= MAX_JSON_BYTES && !attributes?.blob) {
    const extra = extraJson(attributes);
    const content = jsonBytes(BEFORE_BODY, body, endOfJson(draft) + extra, 2 * size);
    const extraLength = extra === "" ? 0 : Buffer.byteLength(extra);
    if (content) return { partition, expiresAt, ttlSeconds, size, form: FORMS.json, content, extraLength };
  }
  const extra = Buffer.from(attributes ? JSON.stringify(attributes) : "");
  const content = Buffer.concat([bytesOf(body), extra]);
  return { partition, expiresAt, ttlSeconds, size, form: FORMS.raw, content, extraLength: extra.length };
}

/** It writes into the prepared bytes, so an earlier result for the same message must no longer be in use. */
export function withId(prepared: Prepared, id: MessageId): PackedMessage {
  const { partition, expiresAt, ttlSeconds, size, form, extraLength } = prepared;
  let { content } = prepared;
  if (form === FORMS.json) {
    const start = startOfJson(id);
    if (start.length === ID_ROOM) content.write(start, 0, "latin1");
    else content = Buffer.concat([Buffer.from(start), content.subarray(ID_ROOM)]);
  }
  return new PackedMessage(
    partition,
    id,
    expiresAt,
    ttlSeconds,
    size,
    form,
    content,
    extraLength,
    crc32(content),
    true,
  );
}

export const pack = (message: Message): PackedMessage => withId(prepare(message), message.id);

/** The same message, in bytes that are not part of a run's. */
export function detached(message: PackedMessage): PackedMessage {
  const { partition, id, expiresAt, ttlSeconds, size, form, extraLength, checksum } = message;
  const content = Buffer.from(message.content);
  return new PackedMessage(partition, id, expiresAt, ttlSeconds, size, form, content, extraLength, checksum);
}

export const bytesInRun = ({ content }: Prepared): number => ENTRY_BYTES + content.length;

/** `place` is a number for where the run is kept. It seeds the checksum, so a run that has strayed is not believed. */
export function encodeRun(messages: readonly PackedMessage[], place: number): Buffer {
  const run = Buffer.allocUnsafe(COUNT_BYTES + 2 * CHECKSUM_BYTES + sumOf(messages, bytesInRun));
  const view = viewOf(run);
  let entry = run.writeUInt16BE(messages.length);
  const contentsStart = entry + messages.length * ENTRY_BYTES + 2 * CHECKSUM_BYTES;
  let content = contentsStart;
  for (const message of messages) {
    run.write(message.id + message.form, entry + AT.idAndForm, "hex");
    run.writeUIntBE(message.expiresAt, entry + AT.expiresAt, TIME_BYTES);
    view.setUint32(entry + AT.ttl, message.ttlSeconds);
    view.setUint32(entry + AT.size, message.size);
    view.setUint32(entry + AT.length, message.content.length);
    view.setUint32(entry + AT.extraLength, message.extraLength);
    view.setUint32(entry + AT.checksum, message.checksum);
    run.set(message.content, content);
    entry += ENTRY_BYTES;
    content += message.content.length;
  }
  // A damaged message that is copied must not come to pass for whole, so its new run's checksum is made to fail.
  const checksum = crc32(run.subarray(contentsStart));
  view.setUint32(entry, messages.some(({ isDamaged }) => isDamaged) ? ~checksum : checksum);
  view.setUint32(entry + CHECKSUM_BYTES, crc32(run.subarray(0, entry + CHECKSUM_BYTES), place >>> 0));
  return run;
}

/** How many messages a run says that it has, unchecked. */
export const countInRun = (run: Buffer): number => (run.length < COUNT_BYTES ? 0 : run.readUInt16BE());

/** Undefined if the entries are damaged, so that not even the messages' ids are known. */
export function decodeRun(run: Buffer, partition: number, place: number): PackedMessage[] | undefined {
  if (run.length < COUNT_BYTES) return undefined;
  const view = viewOf(run);
  const entriesEnd = COUNT_BYTES + view.getUint16(0) * ENTRY_BYTES;
  let content = entriesEnd + 2 * CHECKSUM_BYTES;
  if (run.length < content) return undefined;
  const checkedEnd = entriesEnd + CHECKSUM_BYTES;
  if (crc32(run.subarray(0, checkedEnd), place >>> 0) !== view.getUint32(checkedEnd)) return undefined;
  const isIntact = crc32(run.subarray(content)) === view.getUint32(entriesEnd) || undefined;

  const messages: PackedMessage[] = [];
  for (let entry = COUNT_BYTES; entry < entriesEnd; entry += ENTRY_BYTES) {
    const idAndForm = run.toString("hex", entry + AT.idAndForm, entry + AT.expiresAt);
    const start = content;
    content += view.getUint32(entry + AT.length);
    messages.push(
      new PackedMessage(
        partition,
        idAndForm.slice(0, -1) as MessageId,
        view.getUint16(entry + AT.expiresAt) * 2 ** 32 + view.getUint32(entry + AT.expiresAt + 2),
        view.getUint32(entry + AT.ttl),
        view.getUint32(entry + AT.size),
        idAndForm.slice(-1),
        run.subarray(start, content),
        view.getUint32(entry + AT.extraLength),
        view.getUint32(entry + AT.checksum),
        isIntact,
      ),
    );
  }
  return messages;
}

const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
