import type { PigeonholeError } from "./errors.ts";
import type { Body, Message, MessageOptions } from "./message.ts";
import type { TraceContext } from "./tracing.ts";

export interface ClientOptions {
  /** The server, or several that share a store. */
  url: string | URL | readonly (string | URL)[];
  /** The application that owns the queues. */
  application: string;
  /** An application key. Never give one to a browser. */
  key?: string | undefined;
  /** A person's token, or a function that is asked for a current one before each request. */
  token?: string | (() => string | Promise<string>) | undefined;
  /** How long one attempt may take, from asking for a token to the answer's end, beyond any `waitSeconds`. Default 30. */
  timeoutSeconds?: number;
  /** How long to keep retrying once every server has failed. Default 15. */
  retrySeconds?: number;
  /** Used in place of the global `fetch`, for a proxy or a private CA. */
  fetch?: typeof fetch;
  /** Whether posts and jobs get spans when the program has OpenTelemetry's SDK. Default true. */
  tracing?: boolean;
  /** Told once of each unknown option, and of each warning in a server's answers. By default they go to `console.warn`. */
  onWarning?: (warning: string) => void;
}

export interface CallOptions {
  signal?: AbortSignal | undefined;
}

/** Limits on workers that a queue sets and a group may override. `null` clears one. */
export interface WorkLimits {
  /** How long a reservation lasts unless the caller says. */
  messageTimeoutSeconds?: number | null;
  /** The most messages reserved at once, across all workers. */
  maxReserved?: number | null;
  /** The same for the messages of one `workKey`. At 1, the default, they are worked in posting order. */
  maxReservedPerKey?: number | null;
  /** The most messages handed out a second, across all workers. */
  rateLimit?: number | null;
  paused?: boolean | null;
}

/** Only the settings given are changed. `null` clears one. */
export interface QueueSettings extends WorkLimits {
  /** 1 to 200. It can only grow. */
  partitions?: number;
  type?: "user" | "public";
  consistency?: "weak" | "strong" | "very_strong";
  /** Who may read and delete messages: `app:NAME` and `bid:EMAIL`. With none, the owner does. */
  principles?: readonly string[] | null;
  /** `"until_done"` keeps a message until every group and subscriber has finished with it. Default `"ttl"`. */
  retention?: "ttl" | "until_done";
  messageTtlSeconds?: number | null;
  maxSize?: number | null;
  deadLetterQueue?: string | null;
  maxReservations?: number | null;
}

export interface QueueInfo extends Required<QueueSettings> {
  name: string;
  principles: string[];
  messageTimeoutSeconds: number;
  maxReservations: number;
  maxReservedPerKey: number;
  paused: boolean;
  created: Date;
  /** The number of messages, in a listing that asked for it. */
  count?: number;
  /** The queue that its dead letters go to. */
  deadLettersIn?: string;
  holdsDeadLetters?: boolean;
}

export interface ListOptions extends CallOptions {
  prefix?: string;
  /** The name to start at, itself included. */
  offset?: string;
  includeCount?: boolean;
  /** How many queues each request fetches: 1,000 unless given. */
  pageSize?: number;
}

export interface NewMessage extends MessageOptions, TraceContext {
  body: Body;
}

export interface BatchOptions extends CallOptions {
  /** Creates the queue if it does not exist. */
  create?: boolean;
}

export interface PostOptions extends MessageOptions, TraceContext, BatchOptions {}

export interface Posted {
  id: string;
  partition: number;
  /** The id's time in decimal seconds, exact to 100 ns. */
  timestamp: string;
  /** True if nothing was stored because of `dedupeKey`. The id is then the first message's. */
  duplicate: boolean;
}

export interface Selection extends CallOptions {
  /** Starts at this message id, time or number of seconds since 1970, inclusive; `"now"` starts after the newest. */
  since?: string | number | Date;
  /** Resumes just after an earlier read, and overrides `since`. */
  cursor?: string | undefined;
  /** By default all of them, or with a `cursor` those that it was made for. */
  partitions?: "all" | readonly number[];
  /** Keeps JSON bodies with a value at a path, as in `order.items[0].sku=A1`. */
  where?: string;
}

export interface ReadOptions extends Selection {
  /** The most messages from each partition. */
  limit?: number;
  order?: "ascending" | "descending";
  /** Waits up to this long, at most 60, for something to read. */
  waitSeconds?: number;
}

export interface Page {
  messages: Message[];
  /** Where the next read resumes. A descending read has none. */
  cursor: string | undefined;
  /** True if a limit cut the answer short. */
  more: boolean;
}

export interface FollowOptions extends Selection {
  /** Told each time the stream ends, breaks or cannot be reopened. Following goes on regardless. */
  onError?: (error: PigeonholeError) => void;
}

export interface ReserveOptions extends CallOptions {
  /** The most messages to take, up to 1,000. Default 1. */
  count?: number;
  /** How long they are reserved. Default: the queue's `messageTimeoutSeconds`. */
  timeoutSeconds?: number;
  /** Waits up to this long, at most 60, for a message. */
  waitSeconds?: number;
  group?: string;
  partitions?: readonly number[];
  /** Acknowledges the messages as they are taken, so that each is delivered at most once. */
  delete?: boolean;
}

/** A reserved message, a listed reservation, or a reservation id. */
export type ReservationRef = string | { readonly reservationId: string };

export interface SettleOptions extends CallOptions {
  /** JSON values by reservation id, which the messages' statuses show. */
  progress?: Readonly<Record<string, unknown>>;
}

export interface AckOptions extends SettleOptions {
  /** JSON values by reservation id. Only a message that has `keepResultSeconds` keeps one. */
  results?: Readonly<Record<string, unknown>>;
}

export interface ReleaseOptions extends SettleOptions {
  delaySeconds?: number;
  /** What went wrong. A dead letter shows the last one. */
  error?: string;
  /** Does not count this reservation against the message. */
  silent?: boolean;
  /** Moves the message to the dead-letter queue now. */
  dead?: boolean;
}

export interface Settled {
  /** The ids of the reservations that had already ended. */
  stale: string[];
}

export interface Reservation {
  reservationId: string;
  messageId: string;
  partition: number;
  group: string;
  reservedCount: number;
  reservedAt: Date;
  reservedUntil: Date;
}

interface Backlog {
  ready: number;
  reserved: number;
  delayed: number;
}

interface Progress extends Backlog {
  /** The part of `delayed` that has been tried. */
  retrying: number;
  /** How often a message was handed out. */
  totalReserved: number;
  totalAcked: number;
  totalLapsed: number;
  /** Messages that ran out before the group finished them. */
  totalExpired: number;
  /** Messages that a later one with the same `debounceKey` replaced. */
  totalDebounced: number;
  /** Messages that were deleted or purged before the group finished them. */
  totalCancelled: number;
}

interface Contents {
  size: number;
  totalMessages: number;
  /** Null when there is no message. */
  oldestAgeSeconds: number | null;
}

/** The work figures outside `groups` are those of the default group. */
export interface QueueStats extends Contents, Progress {
  /** Its letters in its dead-letter queue. */
  dead: number;
  partitions: (Contents & Backlog & { partition: number })[];
  groups: (Progress & { name: string })[];
}

export interface BusyKey {
  workKey: string;
  waiting: number;
  reserved: number;
  /** When its first waiting message is due, if that is delayed. */
  dueAt: Date | null;
}

export interface GroupSettings extends WorkLimits {
  /** `"beginning"`, `"now"`, a message id or a time. On a group that exists, this rewinds it. */
  start?: string | number | Date;
}

export interface GroupInfo extends Required<WorkLimits>, Progress {
  name: string;
  positions: { partition: number; messageId: string | null }[];
}

export interface Subscriber {
  name: string;
  url: string;
  headers: Record<string, string>;
  /** Signs each delivery. The server makes one if none is given. */
  secret: string;
}

export type NewSubscriber = Pick<Subscriber, "name" | "url"> & Partial<Subscriber>;

export interface PushSettings {
  /** Whether each message goes to every subscriber or to one. */
  type: "multicast" | "unicast";
  retries: number;
  retriesDelaySeconds: number;
  errorQueue: string | null;
  subscribers: Subscriber[];
}

export interface Delivery {
  name: string;
  url: string;
  /** `deleted` means delivered, and `error` that the retries ran out. */
  status: "queued" | "reserved" | "retrying" | "deleted" | "error";
  tries: number;
  statusCode: number | null;
  error: string | null;
  retriesRemaining: number;
  lastTryAt: Date | null;
}

export type Right = "post" | "read" | "consume" | "manage";

export interface Rights {
  /** What the key's scope allows. */
  rights: Right[];
  /** The names, and prefixes that end in `*`, that the key is for. Null if it is for all. */
  queues: string[] | null;
  /** What it may do on the queue that was asked about, given that queue's `type` and `principles`. */
  onQueue?: Right[];
}

export interface TokenOptions extends CallOptions {
  /** Default 3600. */
  ttlSeconds?: number;
  /** `["read"]` makes a token that cannot delete or reserve. Default: both. */
  rights?: readonly ("read" | "consume")[];
}
