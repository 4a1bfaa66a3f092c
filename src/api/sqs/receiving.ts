import { hash } from "node:crypto";
import { pastOf } from "../../core/work/dead-letters.ts";
import { DEFAULT_GROUP } from "../../core/work/group-rules.ts";
import type { Reserved, ReserveRequest } from "../../core/work/reserve.ts";
import { reserveFor } from "../../http/reserving.ts";
import { millisecondsOf } from "../../model/ids.ts";
import { type Attributes, bytesOf, type Message } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import { arnOf, type Call, grantOf, isFifo } from "./call.ts";
import { messageIdOf, receiptHandleOf, sequenceNumberOf, tokenIn } from "./identifiers.ts";
import { MAX_BATCH_ENTRIES, MAX_VISIBILITY_SECONDS, MAX_WAIT_SECONDS } from "./limits.ts";
import { isCarriable, mapOf, unlessEmpty } from "./members.ts";
import { digestOf, fromMetadata, isAskedFor, presentAttributes } from "./message-attributes.ts";
import { attributeOf, visibilityTimeoutOf } from "./queue-attributes.ts";

/** The names of what the caller wants with each message. */
interface Asked {
  system: string[];
  own: string[];
}

/** A dead letter goes on as the message that it was, with its first id and a count that still rises. */
function systemAttributesOf(call: Call, queue: Queue, reserved: Reserved, message: Message): object {
  const { deadLetter, workKey, sqs } = message.attributes ?? {};
  const past = pastOf(message);
  const fifo = isFifo(queue);
  return {
    SenderId: call.application,
    SentTimestamp: millisecondsOf(fifo ? message.id : past.messageId),
    ApproximateReceiveCount: past.reservedCount + reserved.count,
    ApproximateFirstReceiveTimestamp: deadLetter?.firstReservedAt ?? reserved.firstReservedAt,
    MessageGroupId: workKey,
    MessageDeduplicationId: fifo && deadLetter ? messageIdOf(past.messageId) : sqs?.dedupeId,
    SequenceNumber: fifo ? sequenceNumberOf(message.id) : undefined,
    DeadLetterQueueSourceArn: deadLetter && arnOf(call, deadLetter.queue),
    AWSTraceHeader: sqs?.traceHeader,
  };
}

/** A body from another dialect that SQS cannot carry as it is has an attribute that says so. */
function markedAttributesOf({ attributes = {} }: Message, isText: boolean): Attributes {
  const metadata = { ...attributes.metadata };
  if (!isText) metadata["Content-Transfer-Encoding"] = "base64";
  if (attributes.blob) metadata["X-Blob-Id"] = attributes.blob.id;
  return { ...attributes, metadata };
}

function present(call: Call, queue: Queue, asked: Asked, reserved: Reserved): object {
  const message = reserved.message.decode();
  const isText = typeof message.body === "string" && isCarriable(message.body);
  const body = isText ? message.body : bytesOf(message.body).toString("base64");
  const system = asked.system.length > 0 ? Object.entries(systemAttributesOf(call, queue, reserved, message)) : [];
  const all = asked.own.length > 0 ? fromMetadata(markedAttributesOf(message, isText)) : [];
  const own = all.filter(({ name }) => isAskedFor(asked.own, name));
  return {
    MessageId: messageIdOf(pastOf(message).messageId),
    ReceiptHandle: receiptHandleOf(queue, reserved.reservationId),
    MD5OfBody: hash("md5", body),
    Body: body,
    Attributes: mapOf(
      system.flatMap(([name, value]) =>
        value !== undefined && isAskedFor(asked.system, name) ? [[name, String(value)]] : [],
      ),
    ),
    MD5OfMessageAttributes: digestOf(own),
    MessageAttributes: presentAttributes(own),
  };
}

export async function receiveMessage(call: Call): Promise<object> {
  const { ctx, members } = call;
  const { queue } = await grantOf(call, "consume");
  const seconds = (name: string, most: number): number | undefined =>
    members.integer(name, 0, most, `Must be >= 0 and <= ${most}`);
  const requestId = isFifo(queue) ? tokenIn(members, "ReceiveRequestAttemptId") : undefined;
  const request: ReserveRequest = {
    count: members.integer("MaxNumberOfMessages", 1, MAX_BATCH_ENTRIES) ?? 1,
    timeoutSeconds: seconds("VisibilityTimeout", MAX_VISIBILITY_SECONDS) ?? visibilityTimeoutOf(queue),
    batchesKeys: isFifo(queue),
    requestId,
    mayRepeat: requestId !== undefined,
  };
  const wait =
    seconds("WaitTimeSeconds", MAX_WAIT_SECONDS) ?? Number(attributeOf(queue, "ReceiveMessageWaitTimeSeconds"));
  const asked = {
    system: [...members.texts("AttributeNames"), ...members.texts("MessageSystemAttributeNames")],
    own: members.texts("MessageAttributeNames"),
  };
  const reserved = await reserveFor(ctx, DEFAULT_GROUP.name, request, wait);
  return { Messages: unlessEmpty(reserved.map((one) => present(call, queue, asked, one))) };
}
