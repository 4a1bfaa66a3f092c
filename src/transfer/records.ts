// What an import requires of the values that stores keep as JSON. A server trusts what it finds in its store, so a
// value that it could not have written is refused here. Fields that are not named travel unchecked.

import { z } from "zod";
import { cronRule } from "../core/schedules/rules.ts";
import { knownZone } from "../core/schedules/zones.ts";
import { ENDINGS } from "../core/work/ledger/outcomes.ts";
import { MOVE_STATES } from "../core/work/move-list.ts";
import { BLOB_ID } from "../model/blob.ts";
import type { MessageId } from "../model/ids.ts";
import {
  MAX_GROUPS,
  MAX_PARTITIONS,
  MAX_PROGRESS_BYTES,
  MAX_RESULT_BYTES,
  MAX_TIMEOUT_SECONDS,
  MAX_TTL_SECONDS,
} from "../model/limits.ts";
import { applicationNameFault, nameFault } from "../model/names.ts";
import {
  CONSISTENCIES,
  PUSH_TYPES,
  QUEUE_TYPES,
  RETENTIONS,
  SCOPE_RIGHTS,
  SCOPED_KEY_SUFFIX,
  SIGNING_KEY_SUFFIX,
} from "../model/records.ts";
import { isTraceparent, keptTracestate } from "../model/trace.ts";

export const count = z.int().min(0);
/** The stores keep a time in six bytes. */
export const time = z
  .number()
  .min(0)
  .lt(2 ** 48);
export const ttl = count.max(MAX_TTL_SECONDS);
export const identifier = z.string().regex(/^[\w.-]{1,64}$/);
export const partition = z.int().min(1).max(MAX_PARTITIONS);
export const position = z.custom<MessageId>((value) => typeof value === "string" && /^[0-9a-f]{31}$/.test(value));

export const applicationName = z.string().refine((name) => applicationNameFault(name) === undefined);
const name = z.string().refine((text) => nameFault(text) === undefined);
const text = z.string();
const texts = z.record(text, text);
const positive = z.int().min(1);
const record = { revision: text, createdAt: time };

/** Fields that may be left out. */
const some = (shape: z.ZodRawShape): z.ZodRawShape => z.object(shape).partial().shape;

export const application = z.object({
  ...record,
  name: applicationName,
  tokenSecret: text.min(1),
  ...some({ issuer: z.object({ issuer: text, audience: text, jwksUrl: z.url() }), quota: z.record(text, count) }),
});

const scope = z.strictObject(some({ rights: z.array(z.enum(SCOPE_RIGHTS)).min(1), queues: z.array(name).min(1) }));

export const key = z
  .object({
    ...record,
    name: identifier,
    application: applicationName,
    scope: scope.optional(),
    secret: text.min(1).optional(),
  })
  .refine((given) => given.name.endsWith(SIGNING_KEY_SUFFIX) === (given.secret !== undefined), {
    path: ["secret"],
    error: "A key has a secret if, and only if, its name says so",
  })
  .refine((given) => !!given.secret || given.name.endsWith(SCOPED_KEY_SUFFIX) === (given.scope !== undefined), {
    path: ["scope"],
    error: "A key has a scope if, and only if, its name says so",
  });

const workSettings = some({
  messageTimeoutSeconds: positive.max(MAX_TIMEOUT_SECONDS),
  maxReserved: positive,
  maxReservedPerKey: positive,
  ratePerSecond: z.number().positive(),
  paused: z.boolean(),
});

const push = z.object({
  type: z.enum(PUSH_TYPES),
  retries: count,
  retryDelaySeconds: positive.max(MAX_TIMEOUT_SECONDS),
  errorQueue: name.optional(),
  subscribers: z.array(z.object({ name, url: text, headers: texts, secret: text })),
});

export const queue = z.object({
  ...record,
  id: identifier,
  application: applicationName,
  name,
  partitions: partition,
  type: z.enum(QUEUE_TYPES),
  consistency: z.enum(CONSISTENCIES),
  principles: z.array(text),
  groups: z
    .array(z.object({ id: identifier, name: text, startedAt: time.optional(), ...workSettings }))
    .max(MAX_GROUPS),
  ...workSettings,
  ...some({
    messageTtlSeconds: ttl.min(1),
    retention: z.enum(RETENTIONS),
    maxSize: positive,
    deadLetterQueue: name,
    maxReservations: positive,
    push,
    grownFrom: z.array(z.object({ partitions: partition, at: time })),
    untilDoneSince: time,
    dedupeEpoch: positive,
    sqs: z.object({ attributes: texts, tags: texts, modifiedAt: time, purgedAt: time.optional() }),
  }),
});

const deadLetter = z.object({
  queue: name,
  queueId: identifier,
  group: text,
  groupId: identifier,
  partition,
  messageId: position,
  reservedCount: count,
  error: text.optional(),
  failedAt: time,
  ...some({ firstReservedAt: time, earlier: z.object({ messageId: position, reservedCount: count }) }),
});

export const blob = z.strictObject({ id: text.regex(BLOB_ID), size: count, sha256: text.regex(/^[0-9a-f]{64}$/) });

export const attributes = z.object(
  some({
    // These three are sent as headers.
    contentType: text.regex(/^[ -~\t]+$/),
    traceparent: text.refine(isTraceparent),
    tracestate: text.refine((given) => keptTracestate(given).tracestate === given),
    metadata: texts,
    blob,
    availableAt: time,
    maxReservations: positive,
    keepResultSeconds: ttl.min(1),
    workKey: text.min(1),
    debounce: z.object({ key: text.min(1), postedAt: time, deadline: time.optional() }),
    onlyGroup: identifier,
    deadLetter,
    schedule: z.object({ name, dueAt: time, missedSince: time.optional() }),
    pushHeaders: texts,
    via: z.array(identifier),
    sqs: z.object(some({ types: texts, largeMetadata: texts, dedupeId: text, traceHeader: text })),
  }),
);

const ledgerKey = text.regex(/^[0-9a-f]{33}$/);

/** It is put in answers and event streams as it is. */
function isJsonLine(json: string): boolean {
  try {
    JSON.parse(json);
    return !/[\r\n]/.test(json) && json.isWellFormed();
  } catch {
    return false;
  }
}

const progress = text.max(MAX_PROGRESS_BYTES).refine(isJsonLine);

export const outcome = z.object({
  key: ledgerKey,
  state: z.enum(ENDINGS),
  attempts: count,
  endedAt: time,
  keepSeconds: ttl.min(1),
  ...some({ error: text, progress, result: text.max(MAX_RESULT_BYTES).refine(isJsonLine) }),
});

export const entry = z.object({
  key: ledgerKey,
  state: z.enum(["ready", "reserved", "delayed", "dying"]),
  until: time,
  expiresAt: time,
  size: count,
  count,
  debounce: z.object({ key: text.min(1), deadline: time.optional() }).optional(),
  ...some({
    workKey: text.min(1),
    nonce: text,
    since: time,
    firstSince: time,
    error: text,
    lapses: z.object({ count, alone: count, isLatest: z.boolean() }),
    ownLimit: positive,
    keepSeconds: ttl.min(1),
    progress,
  }),
});

export const moveTask = z.object({
  id: identifier,
  state: z.enum(MOVE_STATES),
  startedAt: time,
  nextAt: time,
  moved: count,
  total: count,
  scope,
  ...some({ destination: name, perSecond: positive, failure: text }),
});

function isCron(cron: string): boolean {
  try {
    return cronRule(cron).cron === cron;
  } catch {
    return false;
  }
}

export const schedule = z.object({
  name,
  id: identifier,
  rule: z.union([
    z.strictObject({
      cron: text.refine(isCron),
      timezone: text.refine((zone) => knownZone(zone)?.toLowerCase() === zone.toLowerCase()),
    }),
    z.strictObject({ everySeconds: ttl.min(1) }),
  ]),
  since: time,
  nextAt: time,
  lastAt: time.optional(),
});

export const template = z.object({
  message: z.object({
    body: text.min(1),
    ...some({
      partition,
      partitionKey: text,
      workKey: text,
      debounceKey: text,
      debounceMaxSeconds: z.number().min(0).max(MAX_TTL_SECONDS),
      ttlSeconds: ttl.min(1),
      delaySeconds: z.number().min(0).max(MAX_TTL_SECONDS),
      dedupeKey: text,
      dedupeSeconds: ttl.min(1),
      attributes,
    }),
  }),
  fields: z.record(text, z.unknown()),
  encoding: z.literal("base64").optional(),
});
