// What /v1 accepts. Durations are given in seconds or with a unit, and come out in seconds.

import { z } from "zod";
import { parseSince } from "../../core/read/since.ts";
import { parseCondition } from "../../core/read/where.ts";
import { STATES } from "../../core/work/status.ts";
import {
  clearable,
  decimal,
  duration,
  expected,
  flag,
  integer,
  list,
  name,
  oneOf,
  optional,
  parsedBy,
  quoted,
  splitList,
  subscriberFields,
  text,
  wholeSeconds,
  wordOf,
} from "../../http/fields.ts";
import { isObject } from "../../http/json.ts";
import { BLOB_ID } from "../../model/blob.ts";
import * as limits from "../../model/limits.ts";
import { isEmail, isPrinciple, isSubject } from "../../model/names.ts";
import { CONSISTENCIES, PUSH_TYPES, QUEUE_TYPES, RETENTIONS } from "../../model/records.ts";
import { parseRef } from "./params.ts";

const MAX_CONDITIONS = 8;
const MAX_TOKEN_SECONDS = 30 * 86_400;

const timeout = wholeSeconds(1, limits.MAX_TIMEOUT_SECONDS);
const ttl = wholeSeconds(1, limits.MAX_TTL_SECONDS);
const delay = duration(0, limits.MAX_DELAY_SECONDS);
const wait = duration(0, limits.MAX_WAIT_SECONDS);
const reservationLimit = integer(1, limits.MAX_RESERVATIONS);

const principle = text(300).refine(isPrinciple, {
  error: ({ input }) => `${quoted(input)} is not app:NAME, bid:EMAIL or sub:ID`,
});

const workSettings = {
  message_timeout: clearable(timeout),
  max_reserved: clearable(integer(1)),
  max_reserved_per_key: clearable(integer(1)),
  rate_limit: clearable(decimal(0.00001, 1_000_000)),
  paused: clearable(flag),
};

export const queueSettings = z.object({
  partitions: optional(integer(1, limits.MAX_PARTITIONS)),
  type: optional(oneOf(QUEUE_TYPES)),
  consistency: optional(oneOf(CONSISTENCIES)),
  principles: clearable(list(principle, limits.MAX_PRINCIPLES)),
  message_ttl: clearable(ttl),
  retention: clearable(oneOf(RETENTIONS)),
  max_size: clearable(integer(1)),
  dead_letter_queue: clearable(name),
  max_reservations: clearable(reservationLimit),
  ...workSettings,
});

export const newQueue = queueSettings.extend({ queue_name: optional(name) });

export const queueListing = z.object({
  limit: optional(integer(1, limits.MAX_LISTED_QUEUES)),
  offset: optional(text(1024)),
  prefix: optional(text(1024)),
  details: optional(flag),
  include_count: optional(flag),
});

export const metricsQuery = queueListing.pick({ prefix: true });

function fitsMetadata(metadata: Record<string, string>): boolean {
  let characters = 0;
  for (const key in metadata) characters += 1 + key.length + (metadata[key]?.length ?? 0);
  // JSON writes a character as at most six bytes, which spares encoding most metadata twice.
  const mostBytes = 2 + characters * 6;
  return (
    mostBytes <= limits.MAX_METADATA_BYTES || Buffer.byteLength(JSON.stringify(metadata)) <= limits.MAX_METADATA_BYTES
  );
}

const metadata = z.preprocess(
  (value, context) => {
    // Zod would drop this key without a word.
    if (isObject(value) && Object.hasOwn(value, "__proto__")) context.addIssue('"__proto__" cannot be a key');
    // It would also check every key, however many, before the size.
    if (isObject(value) && Object.keys(value).length > limits.MAX_METADATA_BYTES / 4) {
      context.addIssue(`Larger than the limit of ${limits.MAX_METADATA_BYTES} bytes`);
      return {};
    }
    return value;
  },
  z
    .record(z.string().regex(/^[^=\p{Cc}\p{Cs}]+$/u), text(limits.MAX_METADATA_BYTES), {
      error: "Must map keys, which have no = or control characters, to strings",
    })
    .refine(fitsMetadata, {
      error: `Larger than the limit of ${limits.MAX_METADATA_BYTES} bytes`,
    }),
);

/** A message's fields, whether they come from a batch entry or from headers. */
export const messageFields = z.object({
  ttl: optional(ttl),
  partition: optional(integer(1)),
  partition_key: optional(text(1024)),
  content_type: optional(text(255).refine((value) => /^[ -~\t]+$/.test(value), "Must be printable ASCII")),
  metadata: optional(metadata),
  delay: optional(delay),
  work_key: optional(text(1024)),
  debounce_key: optional(text(1024)),
  debounce_max: optional(delay),
  dedupe_key: optional(text(1024)),
  dedupe_ttl: optional(ttl),
  max_reservations: optional(reservationLimit),
  keep_result: optional(wholeSeconds(0, limits.MAX_TTL_SECONDS)),
});

/** What a post may add to those. `http/traces.ts` reads them, since a bad one is no reason to refuse the post. */
export const traceFields = z.object({ traceparent: z.string().nullish(), tracestate: z.string().nullish() });

export const batchEntry = messageFields.extend({
  body: z
    .string(expected("a string"))
    .min(1, "Required")
    .refine((body) => body.isWellFormed(), "Not valid Unicode; send the bytes as base64"),
  encoding: optional(oneOf(["base64", "utf-8", "utf8"])),
});

/** Takes the place of a body. */
export const blobField = z.object({
  blob_id: optional(z.string(expected("a string")).regex(BLOB_ID, "Must be the 32 hex digits of a message's blob.id")),
});

export const blobEntry = messageFields.extend(blobField.shape);

export const postOptions = z.object({ create: optional(flag), retention: optional(oneOf(RETENTIONS)) });

const MAX_KEPT_HEADERS = 50;

const keptHeader = text(200)
  .transform((header) => header.toLowerCase())
  .refine((header) => /^[\w!#$%&'*+.^`|~-]+$/.test(header), "Must be names of headers, joined by commas")
  .refine((header) => header !== "authorization", "Leave out Authorization, which would show its key to every reader");

/** The query of a post of one message. */
export const messageQuery = messageFields.extend({
  metadata: optional(z.preprocess((value) => [value].flat(), z.array(z.string()))),
  keep_headers: optional(list(keptHeader, MAX_KEPT_HEADERS)),
  ...blobField.shape,
  ...traceFields.shape,
  ...postOptions.shape,
});

const partitionList = list(integer(0), limits.MAX_PARTITIONS);

/** Partition numbers, or "all". */
const partitions = z
  .union([z.string(), z.number(), z.array(z.unknown())], expected("a list"))
  .transform((value, context) => {
    if (typeof value === "string" && wordOf(splitList(value, 1).join()) === "all") return "all" as const;
    const parsed = partitionList.safeParse(value);
    if (parsed.success) return parsed.data.length > 0 ? [...new Set(parsed.data)] : undefined;
    context.addIssue(parsed.error.issues[0]?.message ?? "Not a list of partitions");
    return z.NEVER;
  });

const position = "an id, a time in seconds, or an ISO 8601 time with a zone";

export const rangeRead = z.object({
  since: optional(parsedBy((value) => (wordOf(value) === "now" ? ("now" as const) : parseSince(value)), position)),
  cursor: optional(text(8192)),
  partitions: optional(partitions),
  limit: optional(integer(1, limits.MAX_READ_MESSAGES)),
  order: optional(oneOf(["ascending", "descending"])),
  wait: optional(wait),
  where: optional(
    z.preprocess(
      (value) => (typeof value === "string" ? [value] : value),
      z
        .array(parsedBy(parseCondition, "of the form path=value"))
        .max(MAX_CONDITIONS, `More than the limit of ${MAX_CONDITIONS} conditions`),
    ),
  ),
});

export const followedQueues = z.object({
  queues: list(name, limits.MAX_FOLLOWED_QUEUES).refine((names) => names.length > 0, "Name at least one queue"),
});

export const newToken = z.object({
  email: optional(parsedBy((value) => (isEmail(value) ? value : undefined), "an email address")),
  subject: optional(
    parsedBy(
      (value) => (isSubject(value) ? value : undefined),
      "an id of up to 255 characters without spaces or commas",
    ),
  ),
  // An empty value is refused, since taking it as not given would widen the token.
  rights: list(oneOf(["read", "consume"]), 2)
    .refine((rights) => rights.length > 0, "Give read, or leave it out")
    .nullish(),
  ttl: optional(wholeSeconds(1, MAX_TOKEN_SECONDS)),
});

const requestId = text(200);

export const reservation = z.object({
  n: optional(integer(1, limits.MAX_READ_MESSAGES)),
  timeout: optional(timeout),
  wait: optional(wait),
  group: optional(name),
  partitions: optional(partitions),
  delete: optional(flag),
  raw: optional(flag),
  isolating: optional(flag),
  request_id: optional(requestId),
});

export const reservationUndo = z.object({ request_id: requestId, group: optional(name) });

/** In a form or a query it is JSON text. reports.ts reads the values. */
const reports = optional(
  z.union([z.record(z.string(), z.unknown()), z.string()], expected("an object of values by reservation id")),
);

const settlement = z.object({ reservation_ids: list(text(256), limits.MAX_READ_MESSAGES), progress: reports });

export const ack = settlement.extend({ results: reports });

export const touch = settlement.extend({ timeout: optional(timeout), alone: optional(flag) });

export const release = settlement.extend({
  delay: optional(delay),
  error: optional(z.string(expected("a string"))),
  silent: optional(flag),
  dead: optional(flag),
});

export const reservationListing = z.object({
  group: optional(name),
  older_than: optional(duration(0, limits.MAX_DELAY_SECONDS)),
  limit: optional(integer(1, 10_000)),
});

export const workKeyListing = z.object({ group: optional(name), limit: optional(integer(1, 100)) });

export const rightsQuery = z.object({ queue: optional(name) });

export const groupSettings = z.object({
  start: optional(
    parsedBy(
      (value) => (["beginning", "now"] as const).find((word) => word === wordOf(value)) ?? parseSince(value),
      `beginning, now, ${position}`,
    ),
  ),
  ...workSettings,
});

export const groupPath = z.object({ group: name });

const ids = list(parsedBy(parseRef, "a message id"), limits.MAX_READ_MESSAGES);

// An empty list means no letters, not all of them.
export const redrive = z.object({ ids: ids.nullish() });

export const promotion = z.object({ ids, group: optional(name) });

export const statusQuery = z.object({ group: optional(name), wait: optional(wait) });

export const workListing = z.object({
  state: oneOf(STATES),
  group: optional(name),
  limit: optional(integer(1, limits.MAX_READ_MESSAGES)),
  cursor: optional(parsedBy((value) => /^[0-9a-f]{33}$/.exec(value)?.[0], "a cursor from this listing")),
});

const subscribers = z
  .array(subscriberFields.extend({ name }), expected("a list"))
  .max(limits.MAX_GROUPS, `More than the limit of ${limits.MAX_GROUPS} subscribers`);

export const newSubscribers = z.object({ subscribers });

export const pushSettings = z.object({
  type: optional(oneOf(PUSH_TYPES)),
  retries: clearable(integer(0, limits.MAX_PUSH_RETRIES)),
  retries_delay: clearable(wholeSeconds(1, limits.MAX_TIMEOUT_SECONDS)),
  error_queue: clearable(name),
  subscribers: optional(subscribers),
});

export const subscriberPath = z.object({ subscriber: name });

export const scheduleSettings = z.object({
  cron: optional(text(200)),
  timezone: optional(text(64)),
  every: optional(wholeSeconds(1, limits.MAX_DELAY_SECONDS)),
  /** It is read as an entry of a batch is. */
  message: z.custom<Record<string, unknown>>(isObject, 'Must be an object, as in {"message": {"body": "hello"}}'),
});

export const schedulePath = z.object({ schedule: name });
