// The schemas that validate requests, with words added. A field that has none here is a type error.

import { z } from "zod";
import { subscriberFields } from "../../../http/fields.ts";
import { BLOB_ID } from "../../../model/blob.ts";
import * as limits from "../../../model/limits.ts";
import * as schemas from "../schemas.ts";
import { component } from "./components.ts";

function described<Shape extends Record<string, z.ZodType>>(
  { shape }: z.ZodObject<Shape>,
  texts: Record<keyof Shape, string>,
): z.ZodObject<Shape> {
  const fields = Object.entries(shape).map(([name, field]) => [name, field.describe(texts[name] as string)]);
  return z.object(Object.fromEntries(fields) as Shape);
}

const workTexts = {
  message_timeout: `Seconds that a reservation lasts unless the worker says. Default ${limits.DEFAULT_TIMEOUT_SECONDS}`,
  max_reserved: "The most messages reserved at once, across all servers and workers",
  max_reserved_per_key: `The most messages of one \`work_key\` reserved at once. At 1 they are worked in posting order. Default ${limits.DEFAULT_MAX_RESERVED_PER_KEY}`,
  rate_limit: "The most messages handed out a second, across all servers and workers",
  paused: "Whether workers and subscribers get nothing for now",
};

const queueTexts = {
  partitions: "It can only grow. Default 1",
  type: "Anyone can read a `public` queue. Default `user`",
  consistency: "A `weak` queue is faster on Cassandra, and has no workers or subscribers. Default `strong`",
  principles:
    "Who reads and deletes messages, as `app:NAME`, `bid:EMAIL` and `sub:ID`. If there are any, the owner needs one too",
  message_ttl: `Seconds that a message is kept unless it says. Default ${limits.DEFAULT_TTL_SECONDS}`,
  retention:
    "`until_done` sets the longest `message_ttl`, and deletes a message once every group has finished. Default `ttl`",
  max_size: "A post that would take the queue past this many messages is a 429",
  dead_letter_queue: "Where a message goes after `max_reservations`",
  max_reservations: `Default ${limits.DEFAULT_MAX_RESERVATIONS}`,
  ...workTexts,
};

export const queueSettings = component("QueueSettings", described(schemas.queueSettings, queueTexts));

export const newQueue = component(
  "NewQueue",
  described(schemas.newQueue, {
    ...queueTexts,
    queue_name: `Up to ${limits.MAX_NAME_CHARACTERS} characters, without / or control characters. Default: a random one`,
  }),
);

export const queueListing = described(schemas.queueListing, {
  limit: "Default 1000",
  offset: "The name to start at, itself included",
  prefix: "Keeps the names that start with this",
  details: "Adds each queue's settings",
  include_count: "Adds each queue's settings and its number of messages",
});

export const metricsQuery = described(schemas.metricsQuery, { prefix: "Keeps the queues whose names start with this" });

export const newToken = component(
  "NewToken",
  described(schemas.newToken, {
    email: "The token stands for `bid:EMAIL`. Give this or `subject`",
    subject: "The token stands for `sub:ID`",
    rights: "`read` makes a token that cannot delete or reserve. Default: `read` and `consume`",
    ttl: "In seconds. Default 3600",
  }).meta({
    oneOf: [
      { properties: { email: {} }, required: ["email"] },
      { properties: { subject: {} }, required: ["subject"] },
    ],
  }),
);

const messageTexts = {
  ttl: "Seconds that the message is kept. Default: the queue's `message_ttl`",
  partition: "Default: one chosen at random",
  partition_key: "Messages with the same key go to the same partition",
  content_type: "The type under which the body is served",
  metadata: "Strings that travel with the message",
  delay: "Seconds for which it is kept back from workers and subscribers. Readers see it at once",
  work_key:
    "Messages with the same key are worked in order, within `max_reserved_per_key`, and keys take turns. It picks the partition, unless `partition` or `partition_key` is given",
  debounce_key:
    "For workers and subscribers, it replaces the last message with this key if that is still waiting out its `delay`",
  debounce_max: "The most seconds by which later posts with the `debounce_key` can put the work off",
  dedupe_key: "A second message with this key is not stored",
  dedupe_ttl: `Seconds for which the key is remembered. Default ${limits.DEFAULT_DEDUPE_SECONDS}`,
  max_reservations:
    "How often it is tried before it is a dead letter, whatever the queue's setting or push's `retries`",
  keep_result: "Seconds for which its status and result are kept once it has ended. Default 0",
};

// By the time that an entry is validated, a body that was written as JSON is its text.
const body = z.union([z.string().min(1), z.record(z.string(), z.unknown()), z.array(z.unknown())]);

const traceTexts = {
  traceparent:
    "W3C Trace Context, which reaches workers and subscribers. A message's own prevails over its batch's, and that over the header, even if null. An invalid one is left out, with a warning",
  tracestate: "Goes with the `traceparent` beside it",
};

const traceFields = described(schemas.traceFields, traceTexts).shape;

export const newMessage = component(
  "NewMessage",
  described(schemas.batchEntry.extend({ body, ...schemas.traceFields.shape }), {
    ...messageTexts,
    ...traceTexts,
    body: "Text, or bytes in base64. An object or array is stored as the JSON that was sent, typed `application/json`",
    encoding: "Default `utf-8`",
  }),
);

const blobTexts = {
  blob_id:
    "Takes the place of a body: a blob in a queue of this application that the caller may read or consume. It is not copied",
};

const newBlobMessage = component(
  "NewBlobMessage",
  described(schemas.blobEntry.extend({ blob_id: z.string().regex(BLOB_ID), ...schemas.traceFields.shape }), {
    ...messageTexts,
    ...traceTexts,
    ...blobTexts,
  }),
);

export const batch = component(
  "Batch",
  z.object({ messages: z.array(z.union([newMessage, newBlobMessage])), ...traceFields }),
);

const postTexts = {
  create: "Creates the queue if it does not exist",
  retention: "The `retention` of a queue that this creates",
};

export const postOptions = described(schemas.postOptions, postTexts);

const keptHeaders = "Headers of the request, joined by commas, that are copied into `metadata` under lower-case names";

export const messageQuery = described(schemas.messageQuery, {
  ...messageTexts,
  ...traceTexts,
  ...postTexts,
  ...blobTexts,
  metadata: "One entry as `key=value`. It can be repeated",
  keep_headers: keptHeaders,
});

const messageFields = described(schemas.messageFields, messageTexts).shape;
const optionalText = (description: string) => z.string().optional().describe(description);

const putHeaders = z.object({
  "X-TTL": messageFields.ttl,
  "X-Max-Reservations": messageFields.max_reservations,
  "X-Custom-Data": optionalText("One entry of metadata as `key=value`. It can be repeated"),
});

export const replaceHeaders = putHeaders.extend({
  "If-Match": optionalText("`*` only replaces: the one id must be that of a stored message"),
});

export const postHeaders = putHeaders.extend({
  "X-Partition": messageFields.partition,
  "X-Partition-Key": messageFields.partition_key,
  "X-Delay": messageFields.delay,
  "X-Work-Key": messageFields.work_key,
  "X-Debounce-Key": messageFields.debounce_key,
  "X-Debounce-Max": messageFields.debounce_max,
  "X-Dedupe-Key": messageFields.dedupe_key,
  "X-Dedupe-TTL": messageFields.dedupe_ttl,
  "X-Keep-Result": messageFields.keep_result,
  traceparent: optionalText(traceTexts.traceparent),
  tracestate: optionalText(traceTexts.tracestate),
  "Idempotency-Key": optionalText(
    `A repeat with the same key and body within ${limits.IDEMPOTENCY_SECONDS} seconds stores nothing more`,
  ),
});

export const messageHeaders = postHeaders.extend({
  "X-Keep-Headers": optionalText(keptHeaders),
  "X-Blob-Id": optionalText(blobTexts.blob_id),
});

export const conditionalHeaders = z.object({ "If-None-Match": optionalText("The `ETag` of an earlier answer") });

export const bytesHeaders = conditionalHeaders.extend({
  Range: optionalText("One range: `bytes=FIRST-LAST`, `bytes=FIRST-` or `bytes=-COUNT`"),
  "If-Range": optionalText("The `ETag` that `Range` is meant for. With any other, the whole is sent"),
});

export const streamHeaders = z.object({ "Last-Event-ID": optionalText("A cursor, which overrides the query's") });

export const rangeRead = described(schemas.rangeRead, {
  since: "Where to start, inclusive: an id, seconds since 1970, an ISO 8601 time with a zone, or `now`",
  cursor: "Resumes just after an earlier read, and overrides `since`",
  partitions: "Numbers joined by commas, or `all`. Default: those of the cursor, or else 1",
  limit: `The most messages from each partition. Default ${limits.MAX_READ_MESSAGES}`,
  order: "Default `ascending`",
  wait: "Seconds to wait for something to read",
  where: "Keeps JSON bodies with a value at a path, as in `order.items[0].sku=A1`",
});

export const streamRead = rangeRead.omit({ order: true, wait: true, limit: true });

export const queuesStreamRead = streamRead.extend({
  queues: schemas.followedQueues.shape.queues.describe(`Up to ${limits.MAX_FOLLOWED_QUEUES} names, joined by commas`),
  partitions: schemas.rangeRead.shape.partitions.describe(
    "Those of each queue. Default: those of the cursor, or else `all`",
  ),
});

const group = "Default `default`";

export const reservation = component(
  "ReservationRequest",
  described(schemas.reservation, {
    n: "The most messages to take. Default 1",
    timeout: "Seconds for which they are reserved. Default: the `message_timeout` of the group or queue",
    wait: "Seconds to wait for a message",
    group: `A new name creates that group. ${group}`,
    partitions: "Numbers, as a list or joined by commas. Default: all",
    delete: "Acknowledges the messages as they are taken",
    raw: "Answers with one message's own bytes, or with 204",
    isolating: "The worker runs a `lapsed` message on its own, so other lapses do not count towards `max_reservations`",
    request_id:
      "Text that is new for each request. With it, a worker that misses the answer can give the messages back",
  }),
);

export const reservationUndo = described(schemas.reservationUndo, { request_id: "As the request gave it", group });

export const rawOption = reservation.pick({ raw: true });

const reservationIds = {
  reservation_ids: "As given when the messages were reserved",
  progress: `JSON values by reservation id, each of up to ${limits.MAX_PROGRESS_BYTES} bytes, that their statuses show`,
};

export const ack = component(
  "Ack",
  described(schemas.ack, {
    ...reservationIds,
    results: `JSON values by reservation id, each of up to ${limits.MAX_RESULT_BYTES} bytes, for messages that have \`keep_result\``,
  }),
);

export const touch = component(
  "Touch",
  described(schemas.touch, {
    ...reservationIds,
    timeout: "Seconds from now",
    alone: "They are about to run with nothing beside them. `false` says that this is no longer so",
  }),
);

export const release = component(
  "Release",
  described(schemas.release, {
    ...reservationIds,
    delay: "Seconds before they can be reserved again",
    error: "What went wrong. A dead letter shows the last one",
    silent: "Does not count this reservation against the message",
    dead: "Moves the messages to the dead-letter queue now",
  }),
);

export const reservationListing = described(schemas.reservationListing, {
  group,
  older_than: "Keeps what has been reserved for at least this many seconds",
  limit: "Default 1000",
});

export const redrive = component(
  "Redrive",
  described(schemas.redrive, { ids: "Dead letters, as `ID` or `PARTITION:ID`. Default: all of them" }),
);

export const workKeyListing = described(schemas.workKeyListing, { group, limit: "Default 20" });

export const rightsQuery = described(schemas.rightsQuery, { queue: "The queue that `on_queue` is to be about" });

export const promotion = component(
  "Promotion",
  described(schemas.promotion, { ids: "Messages, as `ID` or `PARTITION:ID`", group }),
);

export const statusQuery = described(schemas.statusQuery, { group, wait: "Seconds to wait for the job to end" });

export const statusHeaders = z.object({ "Last-Event-ID": optionalText("The id of a stream's latest event") });

export const workListing = described(schemas.workListing, {
  state: "`done` and `cancelled` list only jobs that have `keep_result`",
  group,
  limit: "Default 100",
  cursor: "From the page before",
});

export const groupSettings = component(
  "GroupSettings",
  described(schemas.groupSettings, {
    start: "`beginning`, `now`, an id or a time. It moves a group that exists, and ends its reservations",
    ...workTexts,
  }),
);

export const subscriberSettings = component(
  "SubscriberSettings",
  described(subscriberFields, {
    url: "An http or https URL, or `ironmq:///QUEUE` to forward to another queue",
    headers: "Sent with each delivery",
    secret: "`whsec_` and at least 24 bytes in base64. Default: the one it has, or a new one",
  }),
);

export const newSubscribers = component(
  "NewSubscribers",
  described(schemas.newSubscribers, { subscribers: "Each replaces any subscriber of the same name" }),
);

export const pushSettings = component(
  "PushSettings",
  described(schemas.pushSettings, {
    type: "Whether each message goes to every subscriber or to one",
    retries: "Tries after the first",
    retries_delay: "Seconds between tries",
    error_queue: "Where a message goes when its retries run out",
    subscribers: "Replaces the whole list",
  }),
);

export const scheduleSettings = component(
  "ScheduleSettings",
  described(schemas.scheduleSettings.extend({ message: newMessage }), {
    cron: "Five fields, as in `30 9 * * MON-FRI`, or a word such as `@daily`. Give this or `every`",
    timezone: "The IANA zone that `cron` is read in. Default `UTC`",
    every: "Seconds between ticks, counted from this request",
    message: "What each tick posts",
  }),
);
