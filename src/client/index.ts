export { Client } from "./client.ts";
export { type ErrorCode, PigeonholeError } from "./errors.ts";
export type { EnqueueOptions } from "./job-encoding.ts";
export type { BlobInfo, FollowedMessage, Message, MessageRef, ReservedMessage } from "./message.ts";
export type { Queue } from "./queue.ts";
export type { ScheduleInfo, ScheduleOptions } from "./schedules.ts";
export {
  type Enqueued,
  JobFailedError,
  type JobPage,
  type JobState,
  type JobStatus,
  type ListedJob,
} from "./status.ts";
export type {
  ClientOptions,
  FollowOptions,
  GroupInfo,
  GroupSettings,
  ListOptions,
  NewMessage,
  Page,
  Posted,
  PostOptions,
  PushSettings,
  QueueInfo,
  QueueSettings,
  QueueStats,
  ReadOptions,
  ReleaseOptions,
  ReserveOptions,
  Subscriber,
  TokenOptions,
} from "./types.ts";
export type { UploadOptions } from "./upload.ts";
export { DoNotRetryError, RetryLaterError } from "./worker/errors.ts";
export type { HandlerOptions } from "./worker/handlers.ts";
export type { Hook } from "./worker/hooks.ts";
export type { Job } from "./worker/job.ts";
export type { WorkerOptions, WorkerStats } from "./worker/options.ts";
export { defineTask, type Task, type TaskOptions } from "./worker/task.ts";
export { Worker } from "./worker/worker.ts";
