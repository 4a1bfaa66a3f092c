import type { Route } from "../route.ts";
import * as answers from "./answers.ts";
import { type JsonSchema, jsonSchemaOf } from "./components.ts";

const header = (description: string, type: JsonSchema["type"] = "string", required = true): object => ({
  description,
  required,
  schema: { type },
});

const REQUEST_ID = { "X-Request-Id": { $ref: "#/components/headers/RequestId" } };
const ETAG = { ETag: header("For `If-None-Match`") };
const RETRY_AFTER = { "Retry-After": header("Seconds to wait before trying again", "integer") };

const WARNING = {
  "X-Warning": header("One of the `warnings` as a JSON string, for an answer that is not JSON", "string", false),
};

export const HEADER_COMPONENTS = { RequestId: header("The request's own `X-Request-Id`, or a new one. Logs show it") };

const FAILURES: Record<number, { name: string; description: string; headers?: object }> = {
  400: { name: "Invalid", description: "A field is wrong, and is the key in `error_msg`; or the body cannot be read" },
  401: { name: "Unauthenticated", description: "`InvalidApplicationKey` or `InvalidBrowserID`" },
  403: { name: "Denied", description: "There are no credentials, or they do not allow it" },
  404: { name: "NotFound", description: "No such application, queue, group, subscriber or message" },
  408: { name: "TooSlow", description: "The body did not arrive in time" },
  412: { name: "PreconditionFailed", description: "`If-Match` was given, and there is no such message" },
  413: { name: "TooLarge", description: "The request or a message is over a limit, which the text names" },
  415: { name: "Unsupported", description: "`Content-Encoding` is not gzip, deflate or br" },
  416: { name: "OutOfRange", description: "`Range` starts beyond the end of the body" },
  429: {
    name: "Throttled",
    description: "`QueueFull`, `StorageFull` or `TooManyRequests`. Nothing was stored",
    headers: RETRY_AFTER,
  },
  500: { name: "Uncertain", description: "Something failed part-way. A write may or may not have been stored" },
  503: { name: "Unavailable", description: "It cannot be done now. Nothing was stored", headers: RETRY_AFTER },
};

export function failureComponents(): object {
  const content = { "application/json": { schema: jsonSchemaOf(answers.failure) } };
  return Object.fromEntries(
    Object.values(FAILURES).map(({ name, description, headers }) => [
      name,
      { description, headers: { ...REQUEST_ID, ...headers }, content },
    ]),
  );
}

function canFailWith(status: number, { route, access, headers }: Route): boolean {
  if (status === 412) return headers !== undefined && "If-Match" in headers.shape;
  if (status === 416) return "Range" in (headers?.shape ?? {});
  if (access === "anyone") return status >= 500 && route !== "GET /healthz";
  return !route.startsWith("GET ") || ![408, 413, 415].includes(status);
}

/** The headers that come with a message's own bytes. They are required where there is no other kind of answer. */
function bytesHeaders({ streams }: Route): object {
  if (streams !== "bytes" && streams !== "reserved bytes") return {};
  const always = streams === "bytes";
  const reservation = {
    "X-Reservation-Id": header("For ack, touch and release", "string", false),
    "X-Reserved-Count": header("How often it has been reserved, this time included", "integer", false),
    "X-Reserved-Until": header("Seconds since 1970", "number", false),
  };
  return {
    "X-Message-Id": header("The message's id", "string", always),
    "X-Partition": header("The message's partition", "integer", always),
    "X-Timestamp": header("The id's time in decimal seconds", "string", always),
    "X-Custom-Data": header("One entry of metadata as `key=value`, repeated for each", "string", false),
    "X-Blob-Id": header("If the body is a blob", "string", false),
    traceparent: header("The trace in which it was posted", "string", false),
    tracestate: header("That trace's state", "string", false),
    ...(always ? {} : reservation),
  };
}

const SUCCESS_TEXTS = {
  bytes: "The message's bytes, under the content type that it was posted with",
  blob: "The blob's bytes",
  "reserved bytes": "The messages taken, if any. With `raw`, one message's bytes under its own content type",
  events: "Unnamed events. Each one's data is a `Message` as JSON, and its id is a cursor",
  statuses:
    "The status. As an event stream, the same without `status`, now and at each change, until the job has ended",
  metrics: "The figures, in Prometheus's text format",
};

export const PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8";

const TEXT_TYPES: Record<string, string> = {
  events: "text/event-stream",
  statuses: "text/event-stream",
  metrics: PROMETHEUS_TEXT,
};

export function responsesOf(operation: Route): object {
  const { status = 200, answer, streams, headers } = operation;
  const isConditional = headers !== undefined && "If-None-Match" in headers.shape;
  const textType = streams && TEXT_TYPES[streams];
  const stream = textType ? { [textType]: { schema: { type: "string" } } } : { "*/*": {} };
  const failures = Object.entries(FAILURES).filter(([code]) => canFailWith(Number(code), operation));
  const successHeaders = {
    ...REQUEST_ID,
    ...(isConditional && ETAG),
    ...(streams && WARNING),
    ...bytesHeaders(operation),
  };
  return {
    [status]: {
      description: streams ? SUCCESS_TEXTS[streams] : "Success",
      headers: successHeaders,
      content: { ...(answer && { "application/json": { schema: jsonSchemaOf(answer) } }), ...(streams && stream) },
    },
    ...(canFailWith(416, operation) && {
      206: {
        description: "The part that `Range` asks for",
        headers: { ...successHeaders, "Content-Range": header("Which part, and the size of the whole") },
        content: stream,
      },
    }),
    ...(streams === "reserved bytes" && {
      204: { description: "With `raw`: no message", headers: { ...REQUEST_ID, ...WARNING } },
    }),
    ...(streams === "statuses" && {
      204: { description: "The listener has had the last event", headers: { ...REQUEST_ID, ...WARNING } },
    }),
    ...(isConditional && { 304: { description: "The answer has not changed", headers: successHeaders } }),
    ...Object.fromEntries(failures.map(([code, { name }]) => [code, { $ref: `#/components/responses/${name}` }])),
  };
}
