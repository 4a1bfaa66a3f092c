// What a subscriber, or an error queue, is sent.

import { createHmac, type Hmac } from "node:crypto";
import type { OutgoingHttpHeaders } from "node:http";
import type { Attempt } from "../core/push/statuses.ts";
import { signingKeyOf, withoutCredentials } from "../core/push/subscriber.ts";
import type { Reserved } from "../core/work/reserve.ts";
import { formatId } from "../model/ids.ts";
import { contentTypeOf, customDataOf, type Message } from "../model/message.ts";
import type { Queue, Subscriber } from "../model/records.ts";
import { traceHeadersOf } from "../model/trace.ts";
import { VERSION } from "../model/version.ts";
import { encodeHeader } from "../support/headers.ts";

/** Escaping can make a body six times larger. Beyond this an error report leaves it to be read by its id. */
const MAX_REPORTED_BODY_BYTES = 4 * 2 ** 20;

/** By its name or its value. An error report is read to send a message again, so it keeps the other headers. */
const isSecretHeader = ([name, value]: [string, string]): boolean =>
  /auth|bearer|cookie|credential|hmac|jwt|key|pass|private|pwd|secret|session|sig|token/i.test(name) ||
  /^(basic|bearer|oauth) |:\/\/[^/]*@/i.test(value);

export interface Delivery extends Reserved<Message> {
  queue: Queue;
  subscriber: Subscriber;
}

function tickHeadersOf({ attributes }: Message): [string, string][] {
  if (!attributes?.schedule) return [];
  const { name, dueAt } = attributes.schedule;
  return [
    ["X-Schedule", encodeHeader(name)],
    ["X-Schedule-Due-At", String(dueAt / 1000)],
  ];
}

const webhookIdOf = ({ partition, id }: Message): string => `${partition}-${formatId(id)}`;

/** A signature that lacks only the body. `timestamp` is in seconds. */
export const signerOf = ({ subscriber, message }: Delivery, timestamp: number): Hmac =>
  createHmac("sha256", signingKeyOf(subscriber)).update(`${webhookIdOf(message)}.${timestamp}.`);

/** `signer` has been given the body, which has `size` bytes. */
export function headersOf(
  { queue, subscriber, message, reservationId }: Delivery,
  publicUrl: string,
  { timestamp, signer, size }: { timestamp: number; signer: Hmac; size: number },
): OutgoingHttpHeaders {
  const id = formatId(message.id);
  const blob = message.attributes?.blob;
  const [application, name, subscriberName] = [queue.application, queue.name, subscriber.name].map(encodeURIComponent);
  const custom = Object.entries({ ...subscriber.headers, ...message.attributes?.pushHeaders });
  // One trace's state must not go with another's parent.
  const trace = custom.some(([header]) => /^traceparent$/i.test(header)) ? {} : traceHeadersOf(message.attributes);

  // Node takes the last of the names that differ only in case, so this is the order of precedence.
  return Object.fromEntries([
    ["User-Agent", `Pigeonhole/${VERSION}`],
    ["Content-Type", contentTypeOf(message)],
    ["X-Custom-Data", customDataOf(message.attributes?.metadata)],
    ...tickHeadersOf(message),
    ...Object.entries(trace),
    ...custom.map(([header, value]) => [header, encodeHeader(value)]),
    ["Content-Length", size],
    ...(blob ? [["X-Blob-Id", blob.id]] : []),
    ["Iron-Message-Id", id],
    ["Iron-Reservation-Id", reservationId],
    ["Iron-Subscriber-Name", encodeHeader(subscriber.name)],
    [
      "Iron-Subscriber-Message-Url",
      `${publicUrl.replace(/\/$/, "")}/3/projects/${application}/queues/${name}/messages/${id}/subscribers/${subscriberName}`,
    ],
    ["webhook-id", webhookIdOf(message)],
    ["webhook-timestamp", timestamp],
    ["webhook-signature", `v1,${signer.digest("base64")}`],
  ]);
}

/** The body of an error queue's message, in IronMQ's form. Others than the owner may read it, so it has no secrets. */
export function errorReportOf(
  message: Message,
  subscribers: readonly Subscriber[],
  attempts: ReadonlyMap<string, Attempt>,
): string {
  const { body } = message;
  const blob = message.attributes?.blob;
  const text = typeof body === "string" ? body : body.toString("base64");
  const headers = Object.entries(message.attributes?.pushHeaders ?? {}).filter((header) => !isSecretHeader(header));
  return JSON.stringify({
    source_msg_id: formatId(message.id),
    partition: message.partition,
    body: blob || Buffer.byteLength(JSON.stringify(text)) > MAX_REPORTED_BODY_BYTES ? null : text,
    blob,
    encoding: typeof body === "string" ? undefined : "base64",
    headers: { "Content-Type": contentTypeOf(message), ...Object.fromEntries(headers) },
    subscribers: subscribers.map(({ name, url }) => {
      const attempt = attempts.get(name);
      return { name, url: withoutCredentials(url), code: attempt?.statusCode, msg: attempt?.error };
    }),
  });
}
