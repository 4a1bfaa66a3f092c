// SQS's errors. Clients match on the type, the code and often the text, so each is AWS's where AWS's is known.

import { Failure } from "../../model/errors.ts";

const LEGACY = "AWS.SimpleQueueService.";

/** For each type, its status, and the code by which the Query protocol knows it if that is not the type. */
const TYPES = {
  AccessDeniedException: [403, "AccessDenied"],
  BatchEntryIdsNotDistinct: [400, `${LEGACY}BatchEntryIdsNotDistinct`],
  BatchRequestTooLong: [400, `${LEGACY}BatchRequestTooLong`],
  EmptyBatchRequest: [400, `${LEGACY}EmptyBatchRequest`],
  IncompleteSignature: [400],
  InternalError: [500],
  InvalidAction: [400],
  InvalidAttributeName: [400],
  InvalidAttributeValue: [400],
  InvalidBatchEntryId: [400, `${LEGACY}InvalidBatchEntryId`],
  InvalidClientTokenId: [403],
  InvalidMessageContents: [400],
  InvalidParameterValueException: [400, "InvalidParameterValue"],
  MalformedQueryString: [400],
  MissingAuthenticationToken: [403],
  MissingRequiredParameterException: [400, "MissingParameter"],
  OverLimit: [403],
  PurgeQueueInProgress: [403, `${LEGACY}PurgeQueueInProgress`],
  QueueDoesNotExist: [400, `${LEGACY}NonExistentQueue`],
  QueueNameExists: [400, "QueueAlreadyExists"],
  ReceiptHandleIsInvalid: [400],
  RequestThrottled: [429],
  RequestTimeout: [408],
  ResourceNotFoundException: [404],
  ServiceUnavailable: [503],
  SignatureDoesNotMatch: [403],
  TooManyEntriesInBatchRequest: [400, `${LEGACY}TooManyEntriesInBatchRequest`],
  UnknownOperationException: [404],
} as const satisfies Record<string, readonly [status: number, code?: string]>;

export class SqsError extends Error {
  readonly status: number;
  readonly code: string;

  constructor(
    readonly type: keyof typeof TYPES,
    message: string,
  ) {
    super(message);
    const [status, code = type]: readonly [number, string?] = TYPES[type];
    this.status = status;
    this.code = code;
  }
}

export const NO_SUCH_QUEUE_CODE = TYPES.QueueDoesNotExist[1];

const MAX_ECHOED_CHARACTERS = 1024;

/** A caller's value, as an error may repeat it. */
export function echo(value: string | number): string {
  const text = String(value);
  return text.length > MAX_ECHOED_CHARACTERS ? `${text.slice(0, MAX_ECHOED_CHARACTERS)}...` : text;
}

export const invalid = (message: string): SqsError => new SqsError("InvalidParameterValueException", message);

export const invalidValue = (name: string, value: string | number, reason: string): SqsError =>
  invalid(`Value ${echo(value)} for parameter ${name} is invalid. Reason: ${reason}.`);

export const missing = (name: string): SqsError =>
  new SqsError("MissingRequiredParameterException", `The request must contain the parameter ${name}.`);

export const noSuchQueue = (): SqsError => new SqsError("QueueDoesNotExist", "The specified queue does not exist.");

/** The error that stands for anything thrown, core's failures included. */
export function sqsErrorOf(error: unknown, requestId: string): SqsError {
  if (error instanceof SqsError) return error;
  if (!(error instanceof Failure)) {
    return new SqsError("InternalError", `Something went wrong; the server's log has request ${requestId}`);
  }
  const text = [...Object.values(error.faults), error.remedy ?? []].flat().join(". ");
  switch (error.kind) {
    case "unauthenticated":
      return new SqsError(
        "InvalidClientTokenId",
        "The security token included in the request is invalid. Make one with `pigeonhole keys create APP --sqs`.",
      );
    case "denied":
      return new SqsError("TooManyQueues" in error.faults ? "OverLimit" : "AccessDeniedException", text);
    case "not-found":
      return noSuchQueue();
    case "throttled":
      return new SqsError("RequestThrottled", text);
    case "too-slow":
      return new SqsError("RequestTimeout", text);
    case "unavailable":
      return new SqsError("ServiceUnavailable", text);
    case "uncertain":
    case "damaged":
      return new SqsError("InternalError", text);
    default:
      return invalid(error.message);
  }
}
