/** The options of every call, for programs that have no types to tell them of a wrong name. */

import { nearestName } from "./nearest-name.ts";
import { wireNameOf } from "./wire.ts";

const MAX_NAME_CHARACTERS = 64;

const SIGNAL = ["signal"] as const;
const PLACEMENT = [
  "ttlSeconds",
  "delaySeconds",
  "partition",
  "partitionKey",
  "workKey",
  "metadata",
  "keepResultSeconds",
] as const;
const DEBOUNCE = ["debounceKey", "debounceMaxSeconds"] as const;
const MESSAGE = [...PLACEMENT, ...DEBOUNCE, "contentType", "dedupeKey", "dedupeTtlSeconds", "maxReservations"] as const;
const TRACE = ["traceparent", "tracestate"] as const;
const WORK_LIMITS = ["messageTimeoutSeconds", "maxReserved", "maxReservedPerKey", "rateLimit", "paused"] as const;
const TIMING = ["cron", "timezone", "everySeconds"] as const;
const QUEUE_SETTINGS = [
  "partitions",
  "type",
  "consistency",
  "principles",
  "retention",
  "messageTtlSeconds",
  "maxSize",
  "deadLetterQueue",
  "maxReservations",
  ...WORK_LIMITS,
  "signal",
] as const;
const SELECTION = ["since", "cursor", "partitions", "where", "signal"] as const;
const RETRIES = [
  "maxAttempts",
  "minBackoffSeconds",
  "maxBackoffSeconds",
  "retryDelaySeconds",
  "timeoutSeconds",
] as const;

/** `Warnings.checked` compiles only if its call's row has every name in the options' type. */
const OPTION_NAMES = {
  Client: ["url", "application", "key", "token", "timeoutSeconds", "retrySeconds", "fetch", "tracing", "onWarning"],
  queues: ["prefix", "offset", "includeCount", "pageSize", "signal"],
  createToken: ["ttlSeconds", "rights", "signal"],
  rights: ["queue", "signal"],
  heartbeat: SIGNAL,

  create: QUEUE_SETTINGS,
  update: QUEUE_SETTINGS,
  info: SIGNAL,
  stats: SIGNAL,
  workKeys: ["group", "limit", "signal"],
  purge: SIGNAL,
  delete: SIGNAL,
  post: [...MESSAGE, ...TRACE, "create", "signal"],
  postBlob: [...MESSAGE, ...TRACE, "create", "signal"],
  upload: [...MESSAGE, ...TRACE, "create", "size", "onProgress", "signal"],
  download: ["start", "end", "signal"],
  postBatch: ["create", "signal"],
  "A message of postBatch": ["body", ...MESSAGE, ...TRACE],
  enqueue: [...PLACEMENT, ...TRACE, ...DEBOUNCE, "at", "once", "oncePerSeconds", "maxAttempts", "create", "signal"],
  schedule: [...TIMING, ...PLACEMENT, ...DEBOUNCE, "maxAttempts", "create", "signal"],
  read: [...SELECTION, "limit", "order", "waitSeconds"],
  follow: [...SELECTION, "onError"],
  getMessages: SIGNAL,
  putMessages: ["contentType", "ttlSeconds", "signal"],
  replaceMessage: ["contentType", "ttlSeconds", "signal"],
  deleteMessages: SIGNAL,
  reserve: ["count", "timeoutSeconds", "waitSeconds", "group", "partitions", "delete", "signal"],
  ack: ["progress", "results", "signal"],
  touch: ["timeoutSeconds", "progress", "signal"],
  release: ["delaySeconds", "error", "silent", "dead", "progress", "signal"],
  reservations: ["olderThanSeconds", "group", "limit", "signal"],
  status: ["group", "waitSeconds", "signal"],
  result: ["group", "signal"],
  cancel: SIGNAL,
  promote: ["group", "signal"],
  jobs: ["state", "group", "limit", "cursor", "signal"],
  redrive: ["messages", "signal"],

  "groups.list": SIGNAL,
  "groups.get": SIGNAL,
  "groups.put": ["start", ...WORK_LIMITS, "signal"],
  "groups.delete": SIGNAL,
  "schedules.list": SIGNAL,
  "schedules.get": SIGNAL,
  "schedules.put": [...TIMING, ...MESSAGE, "create", "signal"],
  "schedules.delete": SIGNAL,
  "subscribers.info": SIGNAL,
  "subscribers.update": ["type", "retries", "retriesDelaySeconds", "errorQueue", "subscribers", "signal"],
  "subscribers.add": SIGNAL,
  "subscribers.get": SIGNAL,
  "subscribers.put": ["url", "headers", "secret", "signal"],
  "subscribers.delete": SIGNAL,
  "subscribers.deleteAll": SIGNAL,
  "subscribers.deliveries": SIGNAL,

  defineTask: ["name", ...RETRIES, "schema", "resultSchema", "keepResultSeconds", "compressAboveBytes"],
  Worker: [
    "concurrency",
    "strictOrder",
    "weights",
    "group",
    "reservationSeconds",
    "graceSeconds",
    "pauseAfterFailures",
    "pauseSeconds",
    "onError",
  ],
  handle: [...RETRIES, "fallback"],
  handleMessages: [...RETRIES, "fallback"],
  run: ["signals"],
  processAll: ["includeDelayed", "signals"],
  stop: ["graceSeconds"],
} as const;

export type CallName = keyof typeof OPTION_NAMES;

/** Makes a type error of any name in `Options` that the call's row lacks. */
export type AllListed<Call extends CallName, Options> = Record<
  Exclude<keyof Options, (typeof OPTION_NAMES)[Call][number]>,
  "is missing from OPTION_NAMES"
>;

/** Where else to look for an option that was given to the wrong call. */
const NEIGHBOURS: Partial<Record<CallName, CallName[]>> = {
  postBatch: ["A message of postBatch"],
  "A message of postBatch": ["postBatch"],
  post: ["enqueue"],
  enqueue: ["defineTask"],
  defineTask: ["handle", "enqueue", "Worker"],
  handle: ["defineTask", "Worker"],
  handleMessages: ["Worker"],
  Worker: ["handle", "Client"],
};

/** A warning for each option that the call does not have. Values are never quoted, since one may be a key. */
export function optionFaults(call: CallName, options: unknown): string[] {
  if (Object(options) !== options) return [`${call} takes its options in an object, and ignored a ${typeof options}.`];
  const known: readonly string[] = OPTION_NAMES[call];
  const given = options as Record<string, unknown>;
  return Object.keys(given)
    .filter((name) => !known.includes(name) && given[name] !== undefined)
    .map((name) => name.slice(0, MAX_NAME_CHARACTERS))
    .map((name) => `${call} has no option ${JSON.stringify(name)}. ${remedyFor(call, name)}`);
}

/** An option in the API's own spelling, such as `timeout` for `timeoutSeconds`, stays, since a server acts on it. */
export function withoutUnknown<Options>(call: CallName, options: Options): Options {
  const known: readonly string[] = OPTION_NAMES[call];
  const isUnknown = (name: string): boolean =>
    !known.includes(name) && !known.map(wireNameOf).includes(wireNameOf(name));
  const entries = Object.entries(options ?? {});
  const kept = entries.filter(([name]) => !isUnknown(name));
  return kept.length === entries.length ? options : (Object.fromEntries(kept) as Options);
}

function remedyFor(call: CallName, name: string): string {
  const nearest = nearestName(name, OPTION_NAMES[call]);
  if (nearest) return `Did you mean "${nearest}"?`;
  for (const neighbour of NEIGHBOURS[call] ?? []) {
    const theirs = nearestName(name, OPTION_NAMES[neighbour]);
    if (theirs) return `${neighbour} has "${theirs}".`;
  }
  return `It has ${OPTION_NAMES[call].join(", ")}.`;
}
