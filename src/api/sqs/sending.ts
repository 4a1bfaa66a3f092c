import { hash } from "node:crypto";
import type { NewMessage } from "../../core/post/drafts.ts";
import { traceIn } from "../../http/traces.ts";
import type { Attributes } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import { itemAt, sumOf } from "../../support/collections.ts";
import { entriesOf, type Operation, runBatch, runOne } from "./batches.ts";
import { type Call, grantOf, isFifo } from "./call.ts";
import { invalid, invalidValue, missing, SqsError } from "./errors.ts";
import { messageIdOf, sequenceNumberOf, tokenIn } from "./identifiers.ts";
import { MAX_DELAY_SECONDS, MAX_MESSAGE_BYTES } from "./limits.ts";
import { isCarriable, type Members } from "./members.ts";
import {
  bytesIn,
  digestOf,
  givenAttributes,
  givenTraceHeader,
  isTraceHeader,
  type MessageAttribute,
  toMetadata,
} from "./message-attributes.ts";
import { attributeOf } from "./queue-attributes.ts";

/** A message that is ready to post, and the digests of what was sent. A duplicate is answered with its own. */
interface Outgoing {
  message: NewMessage;
  digests: object;
}

type Routing = Pick<NewMessage, "delaySeconds" | "workKey" | "dedupeKey"> & { dedupeId?: string };

const notForThisQueue = (name: string, value: string | number): SqsError =>
  invalidValue(name, value, "The request include parameter that is not valid for this queue type");

function requireDedupeId(queue: Queue, entry: Members): void {
  if (entry.text("MessageDeduplicationId") !== undefined) return;
  if (attributeOf(queue, "ContentBasedDeduplication") === "true") return;
  throw invalid(
    "The queue should either have ContentBasedDeduplication enabled or MessageDeduplicationId provided explicitly",
  );
}

/** A group is a work key. Whether its messages keep their order is up to the queue's `maxReservedPerKey`. */
function routingOf(queue: Queue, entry: Members, body: string): Routing {
  const delay = entry.integer(
    "DelaySeconds",
    0,
    MAX_DELAY_SECONDS,
    `DelaySeconds must be >= 0 and <= ${MAX_DELAY_SECONDS}`,
  );
  const queueDelay = Number(attributeOf(queue, "DelaySeconds"));
  const workKey = tokenIn(entry, "MessageGroupId");
  const givenId = tokenIn(entry, "MessageDeduplicationId");
  if (!isFifo(queue)) {
    if (givenId !== undefined) throw notForThisQueue("MessageDeduplicationId", givenId);
    return { delaySeconds: delay ?? queueDelay, workKey };
  }
  if (delay) throw notForThisQueue("DelaySeconds", delay);
  if (workKey === undefined) throw missing("MessageGroupId");
  requireDedupeId(queue, entry);
  const dedupeId = givenId ?? hash("sha256", body);
  // Neither id can have a space.
  const dedupeKey = attributeOf(queue, "DeduplicationScope") === "queue" ? dedupeId : `${workKey} ${dedupeId}`;
  return { delaySeconds: queueDelay, workKey, dedupeKey, dedupeId };
}

function storedAttributes(
  { ctx }: Call,
  attributes: readonly MessageAttribute[],
  dedupeId: string | undefined,
  header = ctx.get("x-amzn-trace-id"),
): Attributes | undefined {
  const traceHeader = isTraceHeader(header) ? header : undefined;
  if (attributes.length === 0 && !dedupeId && !traceHeader) return undefined;
  const { metadata, types, largeMetadata } = toMetadata(attributes);
  const sqs =
    types || largeMetadata || dedupeId || traceHeader ? { types, largeMetadata, dedupeId, traceHeader } : undefined;
  // OpenTelemetry's instrumentation of SQS sends a trace as attributes.
  return { metadata, sqs, ...traceIn(ctx, metadata ?? {}) };
}

function outgoingOf(call: Call, queue: Queue, entry: Members, isBatched: boolean): Outgoing {
  const body = entry.required("MessageBody");
  const attributes = givenAttributes(entry);
  const traceHeader = givenTraceHeader(entry);
  const maxBytes = Math.min(Number(attributeOf(queue, "MaximumMessageSize")), call.core.limits.maxBodyBytes);
  if (Buffer.byteLength(body) + bytesIn(attributes) > maxBytes) {
    const fault = isBatched ? "cannot be validated" : "are invalid";
    throw invalid(`One or more parameters ${fault}. Reason: Message must be shorter than ${maxBytes} bytes.`);
  }
  if (!isCarriable(body)) {
    throw new SqsError(
      "InvalidMessageContents",
      "Invalid characters found. Valid unicode characters are #x9 | #xA | #xD | #x20 to #xD7FF | #xE000 to #xFFFD | #x10000 to #x10FFFF",
    );
  }
  const { delaySeconds, workKey, dedupeKey, dedupeId } = routingOf(queue, entry, body);
  return {
    message: {
      body,
      delaySeconds,
      workKey,
      dedupeKey,
      attributes: storedAttributes(call, attributes, dedupeId, traceHeader?.value),
    },
    digests: {
      MD5OfMessageBody: hash("md5", body),
      MD5OfMessageAttributes: digestOf(attributes),
      MD5OfMessageSystemAttributes: traceHeader && digestOf([traceHeader]),
    },
  };
}

const sending = (call: Call, queue: Queue, { isBatched = false } = {}): Operation<Outgoing> => ({
  read: (entry) => outgoingOf(call, queue, entry, isBatched),
  async apply(outgoing) {
    const messages = outgoing.map(({ message }) => message);
    return (await call.core.posts.post(queue, messages)).map(({ id }, index) => ({
      MessageId: messageIdOf(id),
      SequenceNumber: isFifo(queue) ? sequenceNumberOf(id) : undefined,
      ...itemAt(outgoing, index).digests,
    }));
  },
});

export async function sendMessage(call: Call): Promise<object> {
  return runOne(call, sending(call, (await grantOf(call, "post")).queue));
}

/** An entry whose attributes are bad fails by itself, and adds nothing. */
function bytesOfEntry(entry: Members): number {
  const bytes = Buffer.byteLength(entry.text("MessageBody") ?? "");
  try {
    return bytes + bytesIn(givenAttributes(entry));
  } catch {
    return bytes;
  }
}

export async function sendMessageBatch(call: Call): Promise<object> {
  const { queue } = await grantOf(call, "post");
  const entries = entriesOf(call, "SendMessageBatch");
  const bytes = sumOf(entries, bytesOfEntry);
  if (bytes > MAX_MESSAGE_BYTES) {
    throw new SqsError(
      "BatchRequestTooLong",
      `Batch requests cannot be longer than ${MAX_MESSAGE_BYTES} bytes. You have sent ${bytes} bytes.`,
    );
  }
  // These two fail the whole call, and the first with another type than it has for one message.
  for (const entry of isFifo(queue) ? entries : []) {
    if (entry.text("MessageGroupId") === undefined) throw invalid(missing("MessageGroupId").message);
    requireDedupeId(queue, entry);
  }
  return runBatch(entries, sending(call, queue, { isBatched: true }));
}
