// What IronMQ's v3 API answers. JSON leaves out the fields that are undefined.

import type { PushStatus } from "../../core/push/statuses.ts";
import type { InspectedMessage } from "../../core/work/by-id.ts";
import { defaultGroupOf, rulesOf } from "../../core/work/group-rules.ts";
import { type AppContext, sendJson } from "../../http/context.ts";
import type { FailureRenderer } from "../../http/failures.ts";
import { formatId } from "../../model/ids.ts";
import { DEFAULT_MAX_RESERVATIONS } from "../../model/limits.ts";
import type { Push, Queue } from "../../model/records.ts";
import { remedyFor } from "./remedies.ts";

/** Clients match some texts exactly, so only a fault in a field is given with its key. */
export const renderFailure: FailureRenderer = (faults, cause) => ({
  msg: Object.entries(faults)
    .map(([key, text]) => (/^[A-Z]/.test(key) ? text : `${key}: ${text}`))
    .join("; "),
  remedy: cause && remedyFor(cause.failure),
});

export function sendMsg(ctx: AppContext, msg: string, fields: object = {}): void {
  sendJson(ctx, 200, { ...fields, msg });
}

/** IronMQ has no blobs, so such a message's body is the notice that says how to fetch it. */
export function presentMessage({ message: { id, body, attributes }, count }: InspectedMessage): object {
  return typeof body === "string"
    ? { id: formatId(id), body, blob: attributes?.blob, reserved_count: count }
    : { id: formatId(id), body: body.toString("base64"), encoding: "base64", reserved_count: count };
}

export const typeOf = (queue: Queue): Push["type"] | "pull" => queue.push?.type ?? "pull";

export function presentPush({ subscribers, retries, retryDelaySeconds, errorQueue }: Push): object {
  return {
    subscribers: subscribers.map(({ name, url, headers }) =>
      Object.keys(headers).length > 0 ? { name, url, headers } : { name, url },
    ),
    retries,
    retries_delay: retryDelaySeconds,
    error_queue: errorQueue,
  };
}

export function presentPushStatus({ subscriber, status, attempt, retriesRemaining }: PushStatus): object {
  return {
    name: subscriber.name,
    url: subscriber.url,
    status,
    tries: attempt?.tries ?? 0,
    retries_remaining: retriesRemaining,
    status_code: attempt?.statusCode,
    msg: attempt?.error,
    last_try_at: attempt && new Date(attempt.at).toISOString().replace(/\.\d+/, ""),
  };
}

/** A queue's fields, other than its figures and `push`, which not every answer has. */
export function presentQueue(queue: Queue, expirationSeconds: number): object {
  const { deadLetterQueue, maxReservations = DEFAULT_MAX_RESERVATIONS } = queue;
  return {
    id: queue.id,
    project_id: queue.application,
    name: queue.name,
    type: typeOf(queue),
    message_timeout: rulesOf(queue, defaultGroupOf(queue).group).timeoutSeconds,
    message_expiration: expirationSeconds,
    dead_letter: deadLetterQueue && { queue_name: deadLetterQueue, max_reservations: maxReservations },
  };
}
