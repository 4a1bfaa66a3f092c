// What /v1 answers. The objects are left open, so that a generated client survives a new field. The tests close them.

import { z } from "zod";
import { STATES } from "../../../core/work/status.ts";
import { CONSISTENCIES, PUSH_TYPES, QUEUE_TYPES, RETENTIONS, SCOPE_RIGHTS } from "../../../model/records.ts";
import { component } from "./components.ts";
import { newMessage } from "./requests.ts";

const count = z.int().min(0);
const positive = z.int().min(1);
const moment = z.number().describe("Seconds since 1970");
const messageId = z
  .string()
  .regex(/^[0-9a-f]{32}$/)
  .describe("A UUID1 as 32 hex digits");
const timestamp = z
  .string()
  .regex(/^-?\d+\.\d{7}$/)
  .describe("The id's time in decimal seconds, exact to 100 ns");
const more = z.boolean().describe("True if a limit cut the answer short");

const warnings = z
  .array(z.string())
  .optional()
  .describe("The parts of the request that had no effect, if there are any");
const success = (id: string, fields: z.ZodRawShape) =>
  component(id, z.object({ status: z.literal("ok"), ...fields, warnings }));

export const ok = success("Ok", {});

export const failure = component(
  "Failure",
  z.object({
    status: z.literal("error"),
    error_msg: z.record(z.string(), z.string()).describe("One entry for each fault, by field or by the fault's name"),
    remedy: z.string().optional().describe("What to do about it, in words for a person. Every 4xx has one"),
  }),
);

export const token = success("Token", {
  token: z.string(),
  expires_at: moment,
  rights: z
    .array(z.enum(["read", "consume"]))
    .describe("What it may do, if `rights` was given")
    .optional(),
});

const rightList = z.array(z.enum(SCOPE_RIGHTS));

export const rights = success("Rights", {
  rights: rightList.describe("What the key's scope allows"),
  queues: z.array(z.string()).nullable().describe("The names and prefixes that it is for. Null if it is for all"),
  on_queue: rightList.optional().describe("What it may do on `queue`, given that queue's `type` and `principles`"),
});

const workSettings = {
  message_timeout: positive.nullable(),
  max_reserved: positive.nullable(),
  max_reserved_per_key: positive.nullable(),
  rate_limit: z.number().positive().nullable(),
  paused: z.boolean(),
};

const queueFields = {
  queue_name: z.string(),
  partitions: positive,
  type: z.enum(QUEUE_TYPES),
  consistency: z.enum(CONSISTENCIES),
  ...workSettings,
  message_timeout: positive,
  max_reserved_per_key: positive,
  message_ttl: positive.nullable(),
  retention: z.enum(RETENTIONS),
  max_size: positive.nullable(),
  dead_letter_queue: z.string().nullable(),
  max_reservations: positive,
};

export const createdQueue = success("CreatedQueue", {
  ...queueFields,
  principles: z.string().nullable().describe("Joined by commas"),
  existed: z.boolean(),
});

const deadLettering = {
  dead_letters_in: z.string().describe("The queue that its dead letters go to, which may not exist yet"),
  holds_dead_letters: z.boolean().describe("Whether it is a dead-letter queue"),
};

export const queue = success("Queue", {
  ...queueFields,
  principles: z.array(z.string()),
  created: moment,
  ...deadLettering,
});

const listedQueue = component(
  "ListedQueue",
  z
    .object({
      ...queueFields,
      ...deadLettering,
      application: z.string(),
      created: moment,
      principles: z.string().describe("Joined by commas"),
      count: count.describe("Only with `include_count`"),
    })
    .partial()
    .extend({ queue_name: z.string() })
    .describe("Only the name, unless `details` or `include_count` is set"),
);

export const queueList = success("QueueList", { queues: z.array(listedQueue) });

export const posted = success("PostedMessages", {
  messages: z.array(
    z.object({
      key: messageId,
      timestamp,
      partition: positive,
      duplicate: z.literal(true).optional().describe("Nothing was stored, and `key` is the first message's"),
    }),
  ),
});

const deadLetter = component(
  "DeadLetter",
  z
    .object({
      queue: z.string(),
      group: z.string(),
      message_id: messageId,
      partition: positive,
      reserved_count: count,
      error: z.string().nullable(),
      failed_at: moment,
    })
    .describe("Where and why a message failed"),
);

const blob = component(
  "Blob",
  z
    .object({ id: z.string(), size: count, sha256: z.string().describe("In hex") })
    .describe("A large body, which is fetched by itself"),
);

const messageFields = {
  message_id: messageId,
  timestamp,
  body: z.string().optional().describe("Absent when there is a `blob`"),
  blob: blob.optional(),
  partition: positive,
  encoding: z.literal("base64").optional().describe("Present when the stored bytes are not UTF-8"),
  content_type: z.string().optional(),
  metadata: z.record(z.string(), z.string()).optional(),
  traceparent: z.string().optional().describe("The trace in which it was posted, as in W3C Trace Context"),
  tracestate: z.string().optional(),
  available_at: moment.optional(),
  work_key: z.string().optional(),
  debounce_key: z.string().optional(),
  max_reservations: positive.optional(),
  keep_result: positive.optional(),
  schedule: z
    .object({
      name: z.string(),
      due_at: moment,
      missed_since: moment.optional().describe("The first of the earlier ticks that it also stands for"),
    })
    .optional()
    .describe("The tick that posted it"),
  dead_letter: deadLetter.optional(),
};

export const message = component("Message", z.object(messageFields));

export const messagePage = success("MessagePage", {
  messages: z.array(message),
  cursor: z.string().optional().describe("Where the next read resumes. A descending read has none"),
  more,
});

const foundMessage = component(
  "FoundMessage",
  z.object({ ...messageFields, reserved_count: count, reserved_until: moment.nullable() }),
);

export const foundMessages = success("FoundMessages", { messages: z.array(foundMessage) });

const reservationFields = { reservation_id: z.string(), reserved_count: count, reserved_until: moment };

const reservedMessage = component(
  "ReservedMessage",
  z.object({
    ...messageFields,
    ...reservationFields,
    attempt: positive.optional().describe("With `isolating`, once it has lapsed: the count without others' lapses"),
    lapsed: z.literal(true).optional().describe("With `isolating`: its latest reservation lapsed, so run it alone"),
  }),
);

export const reservedMessages = success("ReservedMessages", { messages: z.array(reservedMessage) });

export const reservations = success("ReservationList", {
  reservations: z.array(
    z.object({
      ...reservationFields,
      message_id: messageId,
      partition: positive,
      group: z.string(),
      reserved_at: moment,
    }),
  ),
  more,
});

export const settled = success("Settled", {
  stale: z.array(z.string()).describe("The reservations that were no longer valid"),
  gone: z.array(z.string()).optional().describe("Those of them whose messages are no longer stored, if there are any"),
});

const statusFields = {
  state: z.enum(STATES),
  attempts: count.describe("The reservations that count against it, one under way included"),
  last_error: z.string().nullable(),
  next_try_at: moment.nullable().describe("When a delayed or retrying job is due"),
  ended_at: moment.nullable(),
  progress: z.unknown().describe("What its latest worker last reported, or null"),
  result: z.unknown().describe("What it was acknowledged with, or null"),
};

const jobStatusFields = {
  message_id: messageId,
  timestamp,
  partition: positive,
  keep_result: positive.optional(),
  ...statusFields,
};

export const statusAnswer = success("StatusAnswer", jobStatusFields);

const listedMessage = component(
  "ListedMessage",
  z.object({
    ...messageFields,
    body: z.string().optional().describe("A job that is done or cancelled has none"),
    ...statusFields,
  }),
);

export const workPage = success("WorkPage", {
  messages: z.array(listedMessage),
  cursor: z.string().optional().describe("Where the next page starts, if there may be one"),
  more,
});

export const promoted = success("Promoted", {
  promoted: count,
  skipped: count.describe("Messages that were neither delayed nor retrying"),
});

export const released = success("Released", { released: count });

export const redriven = success("Redriven", {
  redriven: count,
  skipped: count.describe(
    "Messages that stay: not dead letters, their queue or group is gone, or their queue or application is full",
  ),
  more: z.boolean().describe("True if the call stopped at its limit, and should be repeated"),
});

const backlog = { ready: count, reserved: count, delayed: count };
const progress = {
  ...backlog,
  retrying: count.describe("The part of `delayed` that has been tried"),
  total_reserved: count.describe("How often a message was handed out"),
  total_acked: count,
  total_lapsed: count,
  total_expired: count.describe("Messages that expired before the group finished them"),
  total_debounced: count.describe("Messages that a later one with the same `debounce_key` replaced"),
  total_cancelled: count.describe("Messages that were deleted or purged before the group finished them"),
};
const contents = {
  size: count,
  total_messages: count,
  oldest_age: z.number().min(0).nullable().describe("In seconds. Null when there is no message"),
};

export const stats = success("Stats", {
  ...contents,
  ...progress,
  dead: count.describe("Its letters in its dead-letter queue"),
  partitions: z.array(z.object({ partition: positive, ...contents, ...backlog })),
  groups: z.array(z.object({ name: z.string(), ...progress })),
});

export const workKeys = success("WorkKeyList", {
  work_keys: z.array(
    z.object({
      work_key: z.string(),
      waiting: count,
      reserved: count,
      due_at: moment.nullable().describe("When its first waiting message is due, if that is delayed"),
    }),
  ),
  more,
});

export const groupList = success("GroupList", { groups: z.array(z.object({ name: z.string(), ...workSettings })) });

export const group = success("Group", {
  name: z.string(),
  ...workSettings,
  ...progress,
  positions: z.array(z.object({ partition: positive, message_id: messageId.nullable() })),
});

const subscriberFields = {
  name: z.string(),
  url: z.string(),
  headers: z.record(z.string(), z.string()),
  secret: z.string().describe("Signs each delivery"),
};

export const subscriber = success("Subscriber", subscriberFields);

export const push = success("Push", {
  type: z.enum(PUSH_TYPES),
  retries: count,
  retries_delay: positive,
  error_queue: z.string().nullable(),
  subscribers: z.array(z.object(subscriberFields)),
});

export const deliveries = success("Deliveries", {
  subscribers: z.array(
    z.object({
      name: z.string(),
      url: z.string(),
      status: z
        .enum(["queued", "reserved", "retrying", "deleted", "error"])
        .describe("`deleted` means delivered, and `error` that the retries ran out"),
      tries: count,
      status_code: z.int().nullable(),
      error: z.string().nullable(),
      retries_remaining: count,
      last_try_at: moment.nullable(),
    }),
  ),
});

const scheduleFields = {
  name: z.string(),
  cron: z.string().nullable(),
  timezone: z.string().nullable(),
  every: positive.nullable(),
  next_at: moment,
  last_at: moment.nullable(),
  error: z.string().nullable().describe("Why the tick that is due has not been posted. The server keeps trying"),
};

export const schedule = success("Schedule", { ...scheduleFields, message: newMessage });

export const putSchedule = success("PutSchedule", {
  ...scheduleFields,
  changed: z.boolean().describe("False if the schedule was like this already"),
});

export const scheduleList = success("ScheduleList", { schedules: z.array(z.object(scheduleFields)) });
