/** What went wrong, in terms that each HTTP dialect turns into its own status and body. */
export type FailureKind =
  | "invalid"
  | "unauthenticated"
  | "denied"
  | "not-found"
  /** The caller set a condition that does not hold, and nothing was stored. */
  | "precondition"
  | "too-large"
  | "too-slow"
  | "unsupported"
  /** None of the bytes that were asked for exist. */
  | "out-of-range"
  /** Refused for now, and nothing was stored. */
  | "throttled"
  /** The store cannot be reached, and nothing was stored. */
  | "unavailable"
  /** The store failed part-way: a write may or may not have happened. */
  | "uncertain"
  /** Stored data fails its checks. Trying again does not help. */
  | "damaged";

/** An expected failure. `faults` maps a field, or the name of the fault, to text that is safe to show the caller. */
export class Failure extends Error {
  override readonly name = "Failure";
  /** What to do about it, if the kind and the keys do not tell. */
  remedy: string | undefined;

  constructor(
    readonly kind: FailureKind,
    readonly faults: Readonly<Record<string, string>>,
    cause?: unknown,
  ) {
    const summary = Object.entries(faults).map(([key, text]) => `${key}: ${text}`);
    super(summary.join("; "), cause === undefined ? undefined : { cause });
  }

  withRemedy(remedy: string | undefined): this {
    this.remedy = remedy;
    return this;
  }
}

export function isFailure(error: unknown, kind: FailureKind): error is Failure {
  return error instanceof Failure && error.kind === kind;
}

const NO_CREDENTIALS = "no credentials were given";

/** Whether a caller was refused for showing no key or token. How to show one depends on the dialect. */
export const isAnonymous = ({ faults }: Failure): boolean => faults.Forbidden?.endsWith(NO_CREDENTIALS) === true;

export const isQueueFull = (refusal: Failure): boolean => refusal.faults.QueueFull !== undefined;

export const isStorageFull = (refusal: Failure | undefined): boolean => refusal?.faults.StorageFull !== undefined;

export const isBlobGone = (error: unknown): error is Failure & { kind: "not-found" } =>
  isFailure(error, "not-found") && error.faults.InvalidBlobID !== undefined;

/** Names a field of the message at an index, as the sender would know it. */
export type FieldNamer = (index: number, field: string) => string;

/** For a request that holds one message. */
export const bareField: FieldNamer = (_index, field) => field;

/** For a batch of `/v1`, and for callers that have no names of their own. */
export const inBatch: FieldNamer = (index, field) => `${index}.${field}`;

const failure = (kind: FailureKind, key: string, text: string, cause?: unknown): Failure =>
  new Failure(kind, { [key]: text }, cause);

/** The catalogue of failures. Clients match the keys, and some of the texts. */
export const fail = {
  field: (field: string, text: string): Failure => failure("invalid", field, text),
  tooLarge: (field: string, text: string): Failure => failure("too-large", field, text),
  slowUpload: (seconds: number): Failure =>
    failure("too-slow", "request", `The body did not arrive within the limit of ${seconds} seconds`),
  stalledUpload: (): Failure =>
    failure("too-slow", "request", "The body stopped arriving while other requests were waiting for its memory"),
  unknownEncoding: (): Failure => failure("unsupported", "Content-Encoding", "Must be one of gzip, deflate, br"),
  bodyTooLarge: (field: string, limit: number): Failure =>
    failure("too-large", field, `Larger than the limit of ${limit} bytes for a body`),
  blobTooLarge: (limit: number): Failure =>
    failure("too-large", "body", `Larger than the limit of ${limit} bytes for a blob`).withRemedy(
      "Split the body, or raise --max-blob-bytes on the server",
    ),
  blobsAwaitUpgrade: (limit: number): Failure =>
    fail
      .bodyTooLarge("body", limit)
      .withRemedy(
        "Blobs are taken once no server of version 1 is left, and `pigeonhole migrate --finish` has been run",
      ),
  outOfRange: (size: number): Failure => failure("out-of-range", "Range", `The body has only ${size} bytes`),
  batchTooLong: (limit: number): Failure =>
    failure("invalid", "messages", `More than the limit of ${limit} messages in a batch`),
  answerTooLarge: (field: string, limit: number): Failure =>
    failure("invalid", field, `The answer would pass the limit of ${limit} bytes; ask for fewer`),
  unreadable: (text: string): Failure => failure("invalid", "InvalidParameter", text),
  badMessageId: (text: string): Failure => failure("invalid", "InvalidMessageID", text),
  badUpdate: (text: string): Failure => failure("invalid", "InvalidUpdate", text),

  unknownKey: (): Failure => failure("unauthenticated", "InvalidApplicationKey", "Invalid application key"),
  exposedKey: (): Failure =>
    fail
      .denied("a key in a URL must be one made with --rights post. Send any other in the Authorization header")
      .withRemedy("Run `pigeonhole keys create APP --rights post --queues QUEUE` on the server, and use that key"),
  anonymous: (): Failure => fail.denied(NO_CREDENTIALS),
  beyondScope: (need: string): Failure =>
    fail
      .denied(`the key or token is limited, and this needs ${need}. Use one with a wider scope`)
      .withRemedy(
        "On the server, `pigeonhole keys list APP` shows each key's scope, and `keys create` makes another. A token has the rights that it was minted with, on its key's queues",
      ),
  badToken: (reason: string): Failure => failure("unauthenticated", "InvalidBrowserID", `Invalid token: ${reason}`),
  denied: (reason: string): Failure => failure("denied", "Forbidden", `Access was denied: ${reason}`),

  unknownPath: (): Failure => failure("not-found", "NotFound", "No such path"),
  unknownApplication: (): Failure => failure("not-found", "InvalidApplication", "Application not found"),
  unknownQueue: (): Failure => failure("not-found", "InvalidQueueName", "Queue not found"),
  unknownGroup: (): Failure => failure("not-found", "InvalidGroupName", "Group not found"),
  unknownSubscriber: (): Failure => failure("not-found", "InvalidSubscriberName", "Subscriber not found"),
  unknownSchedule: (): Failure => failure("not-found", "InvalidScheduleName", "Schedule not found"),
  unknownMessage: (): Failure => failure("not-found", "InvalidMessageID", "Message not found"),
  nothingToReplace: (): Failure =>
    failure("precondition", "InvalidMessageID", "There is no such message to replace").withRemedy(
      "It was finished or deleted, or it expired. Give the id as PARTITION:ID. Without If-Match, a PUT stores it anew",
    ),
  unknownBlob: (): Failure =>
    failure("not-found", "InvalidBlobID", "Blob not found").withRemedy(
      "Check the id, and that a message in this queue still has the blob",
    ),
  unknownStatus: (): Failure =>
    failure("not-found", "InvalidMessageID", "The group has no such message, and keeps no status for it").withRemedy(
      "Give the id as PARTITION:ID. To see how a job ended, post it with keep_result, and ask within that time",
    ),

  queueFull: (maxSize: number): Failure =>
    failure("throttled", "QueueFull", `The post would take the queue past its max_size of ${maxSize}`),
  storageFull: (used: number, more: number, limit: number): Failure =>
    failure(
      "throttled",
      "StorageFull",
      `The application stores ${used} bytes, and ${more} more would pass its limit of ${limit}`,
    ),
  tooManyReferences: (limit: number): Failure =>
    failure("throttled", "TooManyReferences", `The blob is in its limit of ${limit} posts`).withRemedy(
      "Delete some of its messages, or upload it again. To give one message to many workers, use groups",
    ),
  tooManyQueues: (maxQueues: number): Failure =>
    failure("denied", "TooManyQueues", `Access was denied: the application has its limit of ${maxQueues} queues`),
  tooManySchedules: (limit: number): Failure =>
    failure("invalid", "TooManySchedules", `The queue has its limit of ${limit} schedules`),
  throttled: (text: string): Failure => failure("throttled", "TooManyRequests", text),

  issuerUnreachable: (cause: unknown): Failure =>
    failure("unavailable", "issuer", "The keys of the OpenID Connect issuer cannot be fetched; try again", cause),
  unavailable: (reason: string, cause?: unknown): Failure =>
    failure("unavailable", "storage", `${reason}; nothing was stored`, cause),
  damagedMessage: (address: string): Failure =>
    failure("damaged", "Damaged", `The stored message ${address} is damaged. Delete it, or PUT it again`),
  damagedBlob: (name: string): Failure =>
    failure("damaged", "Damaged", `The blob ${name} is damaged. Delete its messages, and post it again`),
  damagedRun: (address: string): Failure =>
    failure(
      "damaged",
      "Damaged",
      `The run of messages that ends at ${address} is damaged. Read on from after it, or purge the queue`,
    ),
  damaged: (what: string, cause?: unknown): Failure =>
    failure("damaged", "Damaged", `${what} is damaged. The server's operator should run \`pigeonhole check\``, cause),
  storeBusy: (): Failure => fail.unavailable("Too many requests are waiting for the store"),
  uncertain: (cause?: unknown): Failure =>
    failure("uncertain", "storage", "The store failed during a write, which may or may not have been stored", cause),
};

/** Clients resend on "nothing was stored", so no step that follows a write may fail with those words. */
export function asUncertain(error: unknown): unknown {
  return isFailure(error, "unavailable") || isFailure(error, "throttled") ? fail.uncertain(error) : error;
}

export async function afterWrite<T>(step: Promise<T>): Promise<T> {
  try {
    return await step;
  } catch (error) {
    throw asUncertain(error);
  }
}

/** For a write that only prepares a post, such as a claim or a timer. However it ended, no message was stored. */
export async function beforeWrite<T>(step: Promise<T>, reason: string): Promise<T> {
  try {
    return await step;
  } catch (error) {
    throw isFailure(error, "uncertain") ? fail.unavailable(reason, error) : error;
  }
}

/** Awaits writes that stand or fall separately. "Nothing was stored" is passed on only if it is true of all. */
export async function allWrites<T>(writes: readonly Promise<T>[]): Promise<T[]> {
  const results: T[] = [];
  const errors: unknown[] = [];
  for (const outcome of await Promise.allSettled(writes)) {
    if (outcome.status === "fulfilled") results.push(outcome.value);
    else errors.push(outcome.reason);
  }
  if (errors.length === 0) return results;
  const nothingStored = results.length === 0 && errors.every((error) => asUncertain(error) !== error);
  throw nothingStored ? errors[0] : asUncertain(errors[0]);
}
