// Turns a batch into messages.

import type { z } from "zod";
import { type NewMessage, partitionFault } from "../../core/post/drafts.ts";
import { inTurns, readBatch } from "../../http/batches.ts";
import type { RouteContext, State } from "../../http/context.ts";
import { compiled, faultsOf, isBlank, quoted } from "../../http/fields.ts";
import { isObject } from "../../http/json.ts";
import { inTrace, traceIn, traceOfRequest } from "../../http/traces.ts";
import { type Place, warn, warnOfUnknownFields } from "../../http/warnings.ts";
import { Failure, fail, inBatch } from "../../model/errors.ts";
import { type Body, bodyOf } from "../../model/message.ts";
import type { Trace } from "../../model/trace.ts";
import type { Steps } from "../../support/scheduler.ts";
import type { GivenMessage } from "./blobs.ts";
import { batchEntry, blobEntry, messageFields, traceFields } from "./schemas.ts";

const ONE_MESSAGE = "To store the whole request as one message, post it to /v1/{app}/{queue}/messages";

const TRACE_FIELDS = Object.keys(traceFields.shape);

const BATCH: Place = {
  name: "the batch",
  known: ["messages", ...TRACE_FIELDS],
  adviceOn: (field) => (Object.hasOwn(batchEntry.shape, field) ? "Give it in each of the messages" : ONE_MESSAGE),
};
const ENTRY: Place = { name: "a message of the batch", known: [...Object.keys(batchEntry.shape), ...TRACE_FIELDS] };
const BLOB_ENTRY: Place = { ...ENTRY, known: [...ENTRY.known, "blob_id"] };

export const NOT_BOTH = "Give a body or a blob_id, and not both";

export function messageOf(ctx: RouteContext, body: Body, fields: z.output<typeof messageFields>): NewMessage {
  const { content_type: contentType, metadata, max_reservations: maxReservations } = fields;
  if (fields.partition !== undefined && fields.partition_key !== undefined) {
    warn(ctx, "partition_key had no effect, because partition was given too");
  }
  if (fields.dedupe_ttl !== undefined && fields.dedupe_key === undefined) {
    warn(ctx, "dedupe_ttl had no effect, because there is no dedupe_key");
  }
  if (fields.debounce_max !== undefined && fields.debounce_key === undefined) {
    warn(ctx, "debounce_max had no effect, because there is no debounce_key");
  }
  if (fields.debounce_key !== undefined && fields.delay === undefined) {
    warn(ctx, "No later post can replace a message that has a debounce_key and no delay. Give one, or 0 to mean that");
  }
  // A PUT lays these over what the message had, so what was not given must be absent.
  const labels = metadata ? { contentType, metadata } : contentType ? { contentType } : undefined;
  const limited = maxReservations ? { ...labels, maxReservations } : labels;
  return {
    body,
    ttlSeconds: fields.ttl,
    partition: fields.partition,
    partitionKey: fields.partition_key,
    delaySeconds: fields.delay,
    workKey: fields.work_key,
    debounceKey: fields.debounce_key,
    debounceMaxSeconds: fields.debounce_max,
    dedupeKey: fields.dedupe_key,
    dedupeSeconds: fields.dedupe_ttl,
    attributes: fields.keep_result ? { ...limited, keepResultSeconds: fields.keep_result } : limited,
  };
}

/** Core checks partitions, but a request that is refused here must still be told of every fault. */
export function partitionFaults({ grant }: Partial<State>, given: unknown, field: string): Record<string, string> {
  const partition = isObject(given) ? messageFields.shape.partition.safeParse(given.partition).data : undefined;
  const fault = grant && partitionFault(grant.queue, partition);
  return fault ? { [field]: fault } : {};
}

function decodeBase64(text: string): Buffer | undefined {
  const digits = text.replace(/[\r\n]/g, "").replace(/={1,2}$/, "");
  // Node's decoder skips what it does not understand.
  return digits.length % 4 !== 1 && /^[\w+/-]+$/.test(digits) ? Buffer.from(digits, "base64") : undefined;
}

/** Whoever sends what is no batch most likely meant it as one message. */
function withOtherRoute(error: unknown): never {
  const text = error instanceof Failure && error.faults.InvalidParameter;
  throw text ? fail.unreadable(`${text}. ${ONE_MESSAGE}`) : error;
}

export async function batchOf(ctx: RouteContext): Promise<GivenMessage[]> {
  const batch = await readBatch(ctx, { fieldName: inBatch, jsonAsBodies: true }).catch(withOtherRoute);
  if (!Array.isArray(batch.messages)) throw fail.unreadable(`A batch must be {"messages": [...]}. ${ONE_MESSAGE}`);
  warnOfUnknownFields(ctx, batch, BATCH);
  return inTurns(ctx, checkEntries(ctx, batch.messages, traceOfRequest(ctx, batch)));
}

/** An entry as a message, and its fields as they were understood. If it is refused, that is added to `faults`. */
export function readEntry(
  ctx: RouteContext,
  entry: Record<string, unknown>,
  label: number | string,
  faults: Record<string, string>,
  placeName?: string,
): { message: NewMessage; fields: z.output<typeof batchEntry> } | undefined {
  const { data, error } = compiled(batchEntry).safeParse(entry);
  const bytes = data?.encoding === "base64" ? decodeBase64(data.body) : undefined;
  const isReadable = data && (data.encoding !== "base64" || bytes);
  if (!isReadable) Object.assign(faults, error ? faultsOf(error, label) : { [`${label}.body`]: "Not valid base64" });
  const read = isReadable
    ? { message: messageOf(ctx, bytes ? bodyOf(bytes) : data.body, data), fields: data }
    : undefined;
  warnOfUnknownFields(ctx, entry, placeName ? { ...ENTRY, name: placeName } : BLOB_ENTRY);
  return read;
}

function readBlobEntry(
  ctx: RouteContext,
  entry: Record<string, unknown>,
  index: number,
  faults: Record<string, string>,
): { message: GivenMessage } | undefined {
  const { data, error } = blobEntry.safeParse(entry);
  const hasBody = !isBlank(entry.body ?? null);
  if (error) Object.assign(faults, faultsOf(error, index));
  if (hasBody) faults[`${index}.body`] = NOT_BOTH;
  if (!isBlank(entry.encoding ?? null)) warn(ctx, "encoding had no effect, because the message has a blob_id");
  warnOfUnknownFields(ctx, entry, BLOB_ENTRY);
  return data && !hasBody ? { message: { ...messageOf(ctx, "", data), blobId: data.blob_id } } : undefined;
}

function* checkEntries(
  ctx: RouteContext,
  entries: readonly unknown[],
  trace: Trace | undefined,
): Steps<GivenMessage[]> {
  const messages: GivenMessage[] = [];
  const faults: Record<string, string> = {};
  for (const [index, entry] of entries.entries()) {
    if (!isObject(entry)) faults[index] = `${quoted(entry ?? "null")} is not an object`;
    else {
      const hasBlob = entry.blob_id !== undefined && !isBlank(entry.blob_id);
      const read = (hasBlob ? readBlobEntry : readEntry)(ctx, entry, index, faults);
      if (read) messages.push(inTrace(read.message, traceIn(ctx, entry, trace)));
      yield;
    }
  }
  if (messages.length === entries.length) return messages;
  for (const [index, entry] of entries.entries())
    Object.assign(faults, partitionFaults(ctx.state, entry, `${index}.partition`));
  throw new Failure("invalid", faults);
}
