// The calls that ask how jobs stand, and those that make them run sooner or again.

import { type Endpoint, MAX_IDS_IN_BODY } from "./endpoint.ts";
import { hasCode, PigeonholeError } from "./errors.ts";
import { type MessageRef, messageAddress } from "./message.ts";
import {
  decodeListed,
  decodeStatus,
  JobFailedError,
  type JobListOptions,
  type JobPage,
  type JobStatus,
  type StatusOptions,
} from "./status.ts";
import type { CallOptions } from "./types.ts";
import { chunks, type Fields, toWire } from "./wire.ts";

/** Under the idle timeouts of common proxies. */
const RESULT_WAIT_SECONDS = 25;

export type ResultOptions = Omit<StatusOptions, "waitSeconds">;

export interface PromoteOptions extends CallOptions {
  group?: string;
}

export interface Promoted {
  promoted: number;
  skipped: number;
}

export interface RedriveOptions extends CallOptions {
  messages?: readonly MessageRef[];
}

export interface Redriven {
  redriven: number;
  skipped: number;
}

const NO_STATUS = "has no status here. It expired, or it ended and keepResultSeconds was not given or has passed";

const isUnknownJob = (error: unknown): error is PigeonholeError =>
  hasCode(error, "not_found") && "InvalidMessageID" in error.faults;

async function fetchStatus<Result>(
  queue: Endpoint,
  job: MessageRef,
  { signal, ...options }: StatusOptions,
): Promise<JobStatus<Result>> {
  const call = { query: toWire(options), expects: "state", waitSeconds: options.waitSeconds, signal };
  return decodeStatus(await queue.call("GET", `/${messageAddress(job)}/status`, call));
}

export async function statusOf<Result>(
  queue: Endpoint,
  job: MessageRef,
  options: StatusOptions,
): Promise<JobStatus<Result> | undefined> {
  try {
    return await fetchStatus(queue, job, options);
  } catch (error) {
    if (isUnknownJob(error)) return undefined;
    throw error;
  }
}

export async function resultOf<Result>(
  queue: Endpoint,
  job: MessageRef,
  { group, signal }: ResultOptions,
): Promise<Result> {
  const explain = (error: unknown): never => {
    if (!isUnknownJob(error)) throw error;
    throw new PigeonholeError(error.code, `Job ${messageAddress(job)} ${NO_STATUS}`, { ...error });
  };
  // The first look does not wait, so that a job which keeps nothing is refused at once.
  for (let waitSeconds = 0; ; waitSeconds = RESULT_WAIT_SECONDS) {
    const status = await fetchStatus<Result>(queue, job, { group, waitSeconds, signal }).catch(explain);
    if (status.state === "done") return status.result as Result;
    if (status.state === "dead" || status.state === "cancelled") throw new JobFailedError(status);
    if (status.keepResultSeconds === undefined) {
      throw new TypeError(`Job ${status.id} keeps no result. Give keepResultSeconds to enqueue or to defineTask`);
    }
  }
}

export async function listJobs(queue: Endpoint, { signal, ...query }: JobListOptions): Promise<JobPage> {
  type Answer = Omit<JobPage, "jobs"> & { messages: Fields[] };
  const call = { query: toWire(query), expects: "messages", signal };
  const { messages, cursor, more } = await queue.call<Answer>("GET", "/work", call);
  return { jobs: messages.map(decodeListed), cursor, more };
}

export async function promote(
  queue: Endpoint,
  jobs: readonly MessageRef[],
  { group, signal }: PromoteOptions,
): Promise<Promoted> {
  const total = { promoted: 0, skipped: 0 };
  for (const ids of chunks(jobs.map(messageAddress), MAX_IDS_IN_BODY)) {
    const step = await queue.call<Promoted>("POST", "/promote", { json: { ids, group }, expects: "promoted", signal });
    total.promoted += step.promoted;
    total.skipped += step.skipped;
  }
  return total;
}

export async function redrive(queue: Endpoint, { messages, signal }: RedriveOptions): Promise<Redriven> {
  const total = { redriven: 0, skipped: 0 };
  for (const ids of messages ? chunks(messages.map(messageAddress), MAX_IDS_IN_BODY) : [undefined]) {
    let step: Redriven & { more: boolean };
    do {
      step = await queue.call("POST", "/redrive", { json: { ids }, expects: "redriven", signal });
      total.redriven += step.redriven;
      total.skipped += step.skipped;
    } while (step.more);
  }
  return total;
}
