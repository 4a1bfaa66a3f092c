import { brand } from "./brand.ts";
import { Message, type WireMessage } from "./message.ts";
import type { CallOptions, Posted } from "./types.ts";
import { type Fields, fromWire } from "./wire.ts";

export type JobState = "delayed" | "ready" | "reserved" | "retrying" | "done" | "dead" | "cancelled";

declare const RESULT: unique symbol;

/** What `enqueue` resolves to. Its type carries that of the task's result. */
export interface Enqueued<Result = unknown> extends Posted {
  readonly [RESULT]?: Result;
}

/** How a job stands in one group. It serves as the job's `MessageRef` too. */
export interface JobStatus<Result = unknown> {
  id: string;
  partition: number;
  state: JobState;
  /** The reservations that count against it, one under way included. */
  attempts: number;
  lastError: string | null;
  /** When a delayed or retrying job is due. */
  nextTryAt: Date | null;
  endedAt: Date | null;
  /** What its latest worker last reported, or null. */
  progress: unknown;
  result: Result | null;
  keepResultSeconds?: number;
}

export interface StatusOptions extends CallOptions {
  group?: string;
  /** Waits up to this long, at most 60, for the job to end. */
  waitSeconds?: number;
}

export interface JobListOptions extends CallOptions {
  state: JobState;
  group?: string;
  /** Up to 1,000. Default 100. */
  limit?: number;
  /** From the page before. */
  cursor?: string | undefined;
}

export interface ListedJob extends JobStatus {
  /** A job that is done or cancelled has none. For a dead one this is its letter, as are `id` and `partition`. */
  message: Message | undefined;
}

export interface JobPage {
  jobs: ListedJob[];
  /** Where the next page starts, if there may be one. */
  cursor: string | undefined;
  more: boolean;
}

/** The job that `queue.result` waited for is a dead letter, or was cancelled. */
export class JobFailedError extends Error {
  static {
    brand(JobFailedError, "JobFailedError");
  }

  override readonly name = "JobFailedError";
  readonly status: JobStatus;

  constructor(status: JobStatus) {
    const { id, state, lastError } = status;
    super(`Job ${id} ${state === "dead" ? "failed" : "was cancelled"}${lastError === null ? "" : `: ${lastError}`}`);
    this.status = status;
  }
}

export function decodeStatus<Result>(wire: Fields): JobStatus<Result> {
  const { message_id: id, partition, state, attempts, last_error, next_try_at, ended_at, progress, result } = wire;
  const kept = wire.keep_result === undefined ? {} : { keep_result: wire.keep_result };
  return fromWire({ id, partition, state, attempts, last_error, next_try_at, ended_at, progress, result, ...kept });
}

export function decodeListed(wire: Fields): ListedJob {
  const message = (wire.body ?? wire.blob) === undefined ? undefined : new Message(wire as unknown as WireMessage);
  return { ...decodeStatus(wire), message };
}
