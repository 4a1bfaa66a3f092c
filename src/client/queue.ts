import { deleteMessages, getMessages, type PutOptions, putMessages } from "./by-id.ts";
import { type DownloadOptions, download } from "./download.ts";
import { ENDPOINT, Endpoint } from "./endpoint.ts";
import { follow } from "./following.ts";
import { Groups } from "./groups.ts";
import { type EnqueueOptions, encodeJob } from "./job-encoding.ts";
import { asTask, type JobType } from "./job-type.ts";
import {
  listJobs,
  type Promoted,
  type PromoteOptions,
  promote,
  type Redriven,
  type RedriveOptions,
  type ResultOptions,
  redrive,
  resultOf,
  statusOf,
} from "./jobs.ts";
import {
  type BlobInfo,
  type Body,
  encodeEntry,
  type FollowedMessage,
  Message,
  type MessageRef,
  type ReservedMessage,
  type WireMessage,
  wireFieldsOf,
} from "./message.ts";
import type { Creation, Poster } from "./posting.ts";
import { decodeInfo, encodeSettings } from "./queue-settings.ts";
import { reserve, settle } from "./reservations.ts";
import { PUT_ENTRY, type PutSchedule, type ScheduleOptions, Schedules } from "./schedules.ts";
import type { Enqueued, JobListOptions, JobPage, JobStatus, StatusOptions } from "./status.ts";
import { Subscribers } from "./subscribers.ts";
import { sendTraced, traceFor } from "./tracing.ts";
import type { Transport } from "./transport.ts";
import type {
  AckOptions,
  BatchOptions,
  BusyKey,
  CallOptions,
  FollowOptions,
  NewMessage,
  Page,
  Posted,
  PostOptions,
  QueueInfo,
  QueueSettings,
  QueueStats,
  ReadOptions,
  ReleaseOptions,
  Reservation,
  ReservationRef,
  ReserveOptions,
  Settled,
  SettleOptions,
} from "./types.ts";
import { type UploadOptions, type UploadSource, upload } from "./upload.ts";
import type { Warnings } from "./warnings.ts";
import { fromWire, pathPart, readQuery, toWire } from "./wire.ts";

interface MessagesAnswer {
  messages: WireMessage[];
  cursor?: string;
  more?: boolean;
}

/** A handle on one queue. It holds the name and nothing else, so it is never out of date. */
export class Queue {
  readonly name: string;
  readonly groups: Groups;
  readonly schedules: Schedules;
  readonly subscribers: Subscribers;
  readonly #endpoint: Endpoint;
  readonly #transport: Transport;
  readonly #warnings: Warnings;
  readonly #poster: Poster;
  readonly #applicationPath: string;

  constructor(transport: Transport, poster: Poster, applicationPath: string, name: string) {
    this.name = name;
    this.#transport = transport;
    this.#warnings = transport.warnings;
    this.#poster = poster;
    this.#applicationPath = applicationPath;
    const path = `${applicationPath}/${pathPart("queue", name)}`;
    this.#endpoint = new Endpoint(transport, path);
    this.groups = new Groups(transport, path);
    this.schedules = new Schedules(transport, poster, path);
    this.subscribers = new Subscribers(transport, path);
  }

  get [ENDPOINT](): Endpoint {
    return this.#endpoint;
  }

  /** Creates the queue. If it exists, this changes the settings given. */
  async create(options: QueueSettings & CallOptions = {}): Promise<{ existed: boolean }> {
    const { signal, ...settings } = this.#warnings.sendable("create", options);
    const json = { queue_name: this.name, ...encodeSettings(settings) };
    const call = { path: this.#applicationPath, json, expects: "queue_name", signal };
    const { existed } = await this.#transport.json({ method: "POST", ...call });
    return { existed: existed === true };
  }

  async info(options: CallOptions = {}): Promise<QueueInfo> {
    const { signal } = this.#warnings.checked("info", options);
    return decodeInfo(await this.#endpoint.call("GET", "/info", { expects: "queue_name", signal }));
  }

  async update(options: QueueSettings & CallOptions): Promise<QueueInfo> {
    const { signal, ...settings } = this.#warnings.sendable("update", options);
    return decodeInfo(
      await this.#endpoint.call("PUT", "", { json: encodeSettings(settings), expects: "queue_name", signal }),
    );
  }

  async stats(options: CallOptions = {}): Promise<QueueStats> {
    const { signal } = this.#warnings.checked("stats", options);
    return fromWire(await this.#endpoint.call("GET", "/stats", { expects: "total_messages", signal }));
  }

  /** The work keys for which a group has the most messages waiting or reserved, the busiest first. */
  async workKeys(
    options: { group?: string; limit?: number } & CallOptions = {},
  ): Promise<{ workKeys: BusyKey[]; more: boolean }> {
    const { signal, ...filter } = this.#warnings.sendable("workKeys", options);
    return fromWire(
      await this.#endpoint.call("GET", "/work-keys", { query: toWire(filter), expects: "work_keys", signal }),
    );
  }

  /** Deletes every message, and keeps the queue. */
  async purge(options: CallOptions = {}): Promise<void> {
    const { signal } = this.#warnings.checked("purge", options);
    await this.#endpoint.call("DELETE", "/messages", { signal });
  }

  /** Deletes the queue and everything in it. */
  async delete(options: CallOptions = {}): Promise<void> {
    const { signal } = this.#warnings.checked("delete", options);
    await this.#endpoint.call("DELETE", "", { signal });
  }

  /** Resolves once the message is stored. Concurrent calls share requests, but each has its own result or error. */
  async post(body: Body, options: PostOptions = {}): Promise<Posted> {
    this.#warnings.checked("post", options);
    return await sendTraced(this.#transport.sdk, this.name, (trace) => {
      const entry = encodeEntry(body, options, traceFor(options, trace));
      return this.#poster.post(this.#endpoint.path, entry, creationOf(options), options.signal);
    });
  }

  /** Posts in one request. One bad message stores none. */
  async postBatch(messages: readonly NewMessage[], options: BatchOptions = {}): Promise<Posted[]> {
    this.#warnings.checked("postBatch", options);
    return sendTraced(this.#transport.sdk, this.name, (trace) => {
      const entries = messages.map((message) =>
        encodeEntry(message.body, this.#warnings.checked("A message of postBatch", message), traceFor(message, trace)),
      );
      return this.#poster.postBatch(this.#endpoint.path, entries, creationOf(options), options.signal);
    });
  }

  /** Posts one message of any size, as it is read. A body over the server's `--max-body-bytes` becomes a blob. */
  async upload(source: UploadSource, options: UploadOptions = {}): Promise<Posted> {
    this.#warnings.checked("upload", options);
    return await sendTraced(this.#transport.sdk, this.name, (trace) =>
      upload(this.#endpoint, source, options, traceFor(options, trace)),
    );
  }

  /** Posts a message that shares another's blob, from any queue of the application. Nothing is copied. */
  async postBlob(blob: Pick<BlobInfo, "id"> | string, options: PostOptions = {}): Promise<Posted> {
    this.#warnings.checked("postBlob", options);
    const id = typeof blob === "string" ? blob : blob?.id;
    if (!id) throw new TypeError("postBlob takes a message's blob, or its id. A message with a small body has none");
    return await sendTraced(this.#transport.sdk, this.name, (trace) => {
      const entry = JSON.stringify({ blob_id: id, ...wireFieldsOf(options, traceFor(options, trace)) });
      return this.#poster.post(this.#endpoint.path, entry, creationOf(options), options.signal);
    });
  }

  /** The bytes of one of this queue's messages, whether or not it has a blob. It resumes by itself if it is cut off. */
  download(message: Message, options: DownloadOptions = {}): ReadableStream<Uint8Array> {
    return download(this.#endpoint, message, this.#warnings.checked("download", options));
  }

  /** Checks the payload and posts a job for a `Worker`, creating the queue if need be. */
  async enqueue<Input, Result = unknown>(
    task: JobType<Input, unknown, Result> | string,
    payload: NoInfer<Input>,
    options: EnqueueOptions = {},
  ): Promise<Enqueued<Result>> {
    this.#warnings.checked("enqueue", options);
    const type = this.#warnings.checked("defineTask", asTask(task));
    return await sendTraced(this.#transport.sdk, this.name, (trace) => {
      const entry = encodeJob(type, payload, options, this.#transport.timeoutSeconds, traceFor(options, trace));
      return this.#poster.post(this.#endpoint.path, entry, (options.create ?? true) ? "jobs" : "none", options.signal);
    });
  }

  /** Has the server enqueue a job at every tick. The same call again changes nothing, so each worker may make it. */
  async schedule<Input>(
    name: string,
    task: JobType<Input, unknown> | string,
    payload: NoInfer<Input>,
    options: ScheduleOptions,
  ): Promise<PutSchedule> {
    this.#warnings.checked("schedule", options ?? {});
    const type = this.#warnings.checked("defineTask", asTask(task));
    // They were warned of, and would mean something else at every tick.
    const given = { ...options, at: undefined, once: undefined, oncePerSeconds: undefined };
    const entry = await encodeJob(type, payload, given, this.#transport.timeoutSeconds);
    return await this.schedules[PUT_ENTRY](name, entry, (given.create ?? true) ? "jobs" : "none", given);
  }

  /** How a job stands. Undefined if there is no such job, or it has ended and its status is not kept. */
  async status<Result = unknown>(
    job: Enqueued<Result> | MessageRef,
    options: StatusOptions = {},
  ): Promise<JobStatus<Result> | undefined> {
    return statusOf(this.#endpoint, job, this.#warnings.sendable("status", options));
  }

  /** Waits for a job that has `keepResultSeconds`. It rejects with a `JobFailedError` if that is dead or cancelled. */
  async result<Result = unknown>(job: Enqueued<Result> | MessageRef, options: ResultOptions = {}): Promise<Result> {
    return resultOf(this.#endpoint, job, this.#warnings.checked("result", options));
  }

  /** Deletes a job's message. A handler that is running it has its signal aborted, and the job is not retried. */
  async cancel(job: MessageRef | readonly MessageRef[], options: CallOptions = {}): Promise<void> {
    return deleteMessages(this.#endpoint, [job].flat(), this.#warnings.checked("cancel", options));
  }

  /** Makes delayed or retrying jobs ready now. Those in any other state are `skipped`. */
  async promote(job: MessageRef | readonly MessageRef[], options: PromoteOptions = {}): Promise<Promoted> {
    return promote(this.#endpoint, [job].flat(), this.#warnings.checked("promote", options));
  }

  /** One page of the jobs that are in a state, by partition and then by age. */
  async jobs(options: JobListOptions): Promise<JobPage> {
    return listJobs(this.#endpoint, this.#warnings.sendable("jobs", options ?? {}));
  }

  /** Reads one page, partition by partition. Reading takes nothing away from other readers or from workers. */
  async read(given: ReadOptions = {}): Promise<Page> {
    const { signal, ...options } = this.#warnings.sendable("read", given);
    const call = { query: readQuery(options), expects: "messages", waitSeconds: options.waitSeconds, signal };
    const { messages, cursor, more = false } = await this.#endpoint.call<MessagesAnswer>("GET", "", call);
    return { messages: messages.map((wire) => new Message(wire)), cursor, more };
  }

  /** Yields each message once, old then new, through disconnects and restarts. Ends when `signal` aborts. */
  follow(options: FollowOptions = {}): AsyncGenerator<FollowedMessage, void> {
    return follow(this.#transport, `${this.#endpoint.path}/events`, this.#warnings.sendable("follow", options));
  }

  async getMessage(message: MessageRef, options: CallOptions = {}): Promise<Message | undefined> {
    return (await this.getMessages([message], options))[0];
  }

  /** Keeps the order asked, and leaves out what is gone. */
  async getMessages(messages: readonly MessageRef[], options: CallOptions = {}): Promise<Message[]> {
    return getMessages(this.#endpoint, messages, this.#warnings.checked("getMessages", options));
  }

  /** Writes `body` under each id, whether or not it exists, and restarts the TTL. */
  async putMessages(messages: readonly MessageRef[], body: Body, options: PutOptions = {}): Promise<void> {
    return putMessages(this.#endpoint, messages, body, this.#warnings.checked("putMessages", options));
  }

  /** The same for a message that must exist. One that is gone stays gone, and the error is `not_found`. */
  async replaceMessage(message: MessageRef, body: Body, options: PutOptions = {}): Promise<void> {
    const checked = this.#warnings.checked("replaceMessage", options);
    return putMessages(this.#endpoint, [message], body, checked, { "if-match": "*" });
  }

  async deleteMessages(messages: readonly MessageRef[], options: CallOptions = {}): Promise<void> {
    return deleteMessages(this.#endpoint, messages, this.#warnings.checked("deleteMessages", options));
  }

  /** Takes messages for a while. Each comes back unless it is acknowledged in time. */
  async reserve(options: ReserveOptions = {}): Promise<ReservedMessage[]> {
    return reserve(this.#endpoint, this.#warnings.sendable("reserve", options));
  }

  /** Marks the messages as done. */
  ack(reservations: readonly ReservationRef[], options: AckOptions = {}): Promise<Settled> {
    return settle(this.#endpoint, "/ack", reservations, this.#warnings.sendable("ack", options));
  }

  /** Keeps the messages reserved for `timeoutSeconds` from now. */
  touch(
    reservations: readonly ReservationRef[],
    options: Pick<ReserveOptions, "timeoutSeconds"> & SettleOptions = {},
  ): Promise<Settled> {
    return settle(this.#endpoint, "/touch", reservations, this.#warnings.sendable("touch", options));
  }

  /** Gives the messages back. */
  release(reservations: readonly ReservationRef[], options: ReleaseOptions = {}): Promise<Settled> {
    return settle(this.#endpoint, "/release", reservations, this.#warnings.sendable("release", options));
  }

  /** What is reserved now, so that the reservations of a dead worker can be settled. */
  async reservations(
    options: { olderThanSeconds?: number; group?: string; limit?: number } & CallOptions = {},
  ): Promise<{
    reservations: Reservation[];
    more: boolean;
  }> {
    const { signal, ...filter } = this.#warnings.sendable("reservations", options);
    return fromWire(
      await this.#endpoint.call("GET", "/reservations", { query: toWire(filter), expects: "reservations", signal }),
    );
  }

  /** Sends dead letters, all or those given, back to where they failed. Call it on either of the two queues. */
  async redrive(options: RedriveOptions = {}): Promise<Redriven> {
    return redrive(this.#endpoint, this.#warnings.checked("redrive", options));
  }
}

function creationOf({ create }: BatchOptions): Creation {
  return create ? "messages" : "none";
}
