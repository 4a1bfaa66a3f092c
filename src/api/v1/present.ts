// What /v1 answers. JSON leaves out the fields that are undefined.

import { type AppContext, sendJson } from "../../http/context.ts";
import type { FailureRenderer } from "../../http/failures.ts";
import { warningsOf } from "../../http/warnings.ts";
import { formatId, timestampOf } from "../../model/ids.ts";
import { DEFAULT_MAX_RESERVATIONS, DEFAULT_MAX_RESERVED_PER_KEY, DEFAULT_TIMEOUT_SECONDS } from "../../model/limits.ts";
import { contentTypeOf, customDataOf, type Message } from "../../model/message.ts";
import type { Queue, WorkSettings } from "../../model/records.ts";
import { traceHeadersOf } from "../../model/trace.ts";
import { remedyFor } from "./remedies.ts";

export const renderFailure: FailureRenderer = (faults, cause) => ({
  status: "error",
  error_msg: faults,
  remedy: cause && remedyFor(cause.failure, cause.ctx),
});

export function sendOk(ctx: AppContext, fields: object = {}, status = 200): void {
  sendJson(ctx, status, { status: "ok", ...fields, warnings: warningsOf(ctx) });
}

export const seconds = (milliseconds: number): number => milliseconds / 1000;

/** Tags an answer, and turns it into a 304 if the caller has it. Every reuse must be checked with us first. */
export function isUnchanged(ctx: AppContext, tag: string): boolean {
  ctx.set("ETag", tag);
  ctx.set("Cache-Control", ctx.state.grant.queue.type === "public" ? "no-cache" : "private, no-cache");
  // Koa's `fresh` says no whenever the request has "no-cache", which fetch adds to every conditional request.
  const isHeld = ctx.get("if-none-match").includes(tag);
  if (isHeld) ctx.status = 304;
  return isHeld;
}

/** The sandbox gives a stored page no script and no part in our origin. */
export function setBytesHeaders(ctx: AppContext, type: string): void {
  ctx.set({ "Content-Type": type, "Content-Security-Policy": "sandbox; default-src 'none'" });
}

/** For an answer that is a message's own bytes. */
export function setMessageHeaders(ctx: AppContext, message: Message): void {
  const { id, partition, attributes } = message;
  setBytesHeaders(ctx, contentTypeOf(message));
  ctx.set({
    "X-Message-Id": formatId(id),
    "X-Partition": String(partition),
    "X-Timestamp": timestampOf(id),
    ...traceHeadersOf(attributes),
  });
  if (attributes?.metadata) ctx.set("X-Custom-Data", customDataOf(attributes.metadata));
  if (attributes?.blob) ctx.set("X-Blob-Id", attributes.blob.id);
}

export function presentWorkSettings(settings: WorkSettings): object {
  return {
    message_timeout: settings.messageTimeoutSeconds ?? null,
    max_reserved: settings.maxReserved ?? null,
    max_reserved_per_key: settings.maxReservedPerKey ?? null,
    rate_limit: settings.ratePerSecond ?? null,
    paused: settings.paused ?? false,
  };
}

/** A queue's fields, other than the two that Queuey writes differently in each of its answers. */
export function presentQueue(queue: Queue): object {
  return {
    queue_name: queue.name,
    partitions: queue.partitions,
    type: queue.type,
    consistency: queue.consistency,
    ...presentWorkSettings(queue),
    message_timeout: queue.messageTimeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS,
    max_reserved_per_key: queue.maxReservedPerKey ?? DEFAULT_MAX_RESERVED_PER_KEY,
    message_ttl: queue.messageTtlSeconds ?? null,
    retention: queue.retention ?? "ttl",
    max_size: queue.maxSize ?? null,
    dead_letter_queue: queue.deadLetterQueue ?? null,
    max_reservations: queue.maxReservations ?? DEFAULT_MAX_RESERVATIONS,
  };
}
