/** The limits that an operator can set. */
export interface Limits {
  maxBodyBytes: number;
  maxBlobBytes: number;
  maxRequestBytes: number;
  maxBatchMessages: number;
  maxAnswerBytes: number;
  maxBufferedBytes: number;
}

/** What one application may use, where 0 is no limit. The server sets them for all, and an application may differ. */
export interface Quota {
  /** On each server. */
  maxRequestsPerSecond: number;
  maxQueues: number;
  maxStoredBytes: number;
  maxTtlSeconds: number;
  /** Streams and waiting requests, on each server. */
  maxStreams: number;
}

// The rest are part of the API.
export const MAX_PARTITIONS = 200;
export const MAX_NAME_CHARACTERS = 255;
export const MAX_PRINCIPLES = 1000;
export const MAX_GROUPS = 100;
export const MAX_SCHEDULES = 1000;
export const MAX_SCHEDULED_BODY_BYTES = 64 * 1024;
export const MAX_SUBSCRIBERS_BYTES = 512 * 1024;
export const MAX_LISTED_QUEUES = 10_000;
export const MAX_READ_MESSAGES = 1000;
/** How many posts can have one blob at a time. Its record lists them all. */
export const MAX_BLOB_REFERENCES = 1000;
export const MAX_METADATA_BYTES = 8192;
/** Entries are rewritten at every commit, so they keep only the start of a long error. */
export const MAX_ERROR_CHARACTERS = 1024;
/** As JSON. Progress is part of an entry too. */
export const MAX_PROGRESS_BYTES = 2048;
export const MAX_RESULT_BYTES = 64 * 1024;
export const MAX_TTL_SECONDS = 2 ** 25;
export const MAX_DELAY_SECONDS = 366 * 86_400;
export const MAX_WAIT_SECONDS = 60;
export const MAX_TIMEOUT_SECONDS = 86_400;
export const MAX_PUSH_RETRIES = 100;
export const MAX_PUT_AHEAD_SECONDS = 60;

export const DEFAULT_TTL_SECONDS = 259_200;
export const UNTIL_DONE_DEAD_LETTER_SECONDS = 30 * 86_400;
export const DEFAULT_TIMEOUT_SECONDS = 60;
export const DEFAULT_DEDUPE_SECONDS = 300;
export const DEFAULT_MAX_RESERVATIONS = 10;
export const DEFAULT_MAX_RESERVED_PER_KEY = 1;
export const MAX_RESERVATIONS = 1000;
export const IDEMPOTENCY_SECONDS = 600;

export const MAX_FOLLOWED_QUEUES = 50;
/** A stream's id has a position for each, and must fit in a header when the listener comes back. */
export const MAX_FOLLOWED_PARTITIONS = 256;
