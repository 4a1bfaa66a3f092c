/** Tells Pigeonhole's answers from those of whatever stands in front of it, and turns failures into errors. */

import { propertyOf } from "./brand.ts";
import { describeFaults, type ErrorCode, messageOf, PigeonholeError } from "./errors.ts";
import { isObject, parseObject } from "./wire.ts";

/** A proxy's limits on size and pace hold as the server's own do. All else that it says is an outage. */
const PROXY_LIMITS: Record<number, ErrorCode> = {
  413: "too_large",
  414: "invalid",
  429: "rate_limited",
  431: "invalid",
};
const NEVER_CONNECTED = new Set(["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"]);

/** Reads a success, which must be Pigeonhole's and have the field `expects`. */
export async function readJson<Answer>(response: Response, server: string, expects = "status"): Promise<Answer> {
  const answer = parseObject(await response.text());
  if (answer?.status !== "ok" || (answer[expects] ?? null) === null) throw foreignAnswer(response, server);
  return answer as Answer;
}

/** The error for an answer that is not a success. */
export function errorFor(response: Response, server: string, text: string): PigeonholeError {
  const { status } = response;
  const answer = parseObject(text);
  if (status < 400 || answer?.status !== "error" || !isObject(answer.error_msg)) return foreignAnswer(response, server);
  const faults = answer.error_msg as Record<string, string>;
  return new PigeonholeError(codeFor(status, faults), describeFaults(faults), {
    status,
    faults,
    remedy: typeof answer.remedy === "string" ? answer.remedy : undefined,
    // Pigeonhole's own 503 promises that nothing was stored.
    maybeApplied: status >= 500 && status !== 503,
    retryAfterSeconds: retryAfterOf(response.headers),
  });
}

/** The error for an answer that Pigeonhole did not write. */
export function foreignAnswer({ status, headers, type }: Response, server: string): PigeonholeError {
  const limit = PROXY_LIMITS[status];
  let message = `${server} answered HTTP ${status}`;
  if (type === "opaqueredirect" || (status >= 300 && status < 400)) {
    message = `${server} answered with a redirect, which is not followed: give the server's own address as url`;
  } else if (!limit) {
    message += ", but not as Pigeonhole does: the server is down behind a proxy, or the url is wrong";
  }
  return new PigeonholeError(limit ?? "unavailable", message, {
    status,
    // A proxy may have passed the request on before it lost the server.
    maybeApplied: !limit,
    retryAfterSeconds: retryAfterOf(headers),
  });
}

/** The error for a request that got no complete answer. */
export function noAnswer(server: string, cause: unknown): PigeonholeError {
  // Node's fetch says only "fetch failed", and keeps the reason one level down.
  const reason = propertyOf(cause, "cause") ?? cause;
  const code = propertyOf(reason, "code");
  const name = typeof code === "string" ? code : "";
  return new PigeonholeError("unavailable", `No answer from ${server}: ${messageOf(reason) || name}`, {
    maybeApplied: !NEVER_CONNECTED.has(name),
    cause,
  });
}

function codeFor(status: number, faults: Record<string, string>): ErrorCode {
  switch (status) {
    case 401:
      return "unauthorized";
    case 403:
      return "forbidden";
    case 404:
      return "InvalidQueueName" in faults ? "queue_not_found" : "not_found";
    case 412:
      return "not_found";
    case 413:
      return "too_large";
    case 429:
      if ("StorageFull" in faults) return "storage_full";
      return "QueueFull" in faults ? "queue_full" : "rate_limited";
    default:
      return status >= 500 || status === 408 ? "unavailable" : "invalid";
  }
}

/** `Retry-After` is a number of seconds or a date. A date is read by the sender's clock, if the answer shows it. */
function retryAfterOf(headers: Headers): number | undefined {
  const value = headers.get("retry-after") ?? "";
  if (/^\d+(\.\d+)?$/.test(value)) return Number(value);
  const seconds = (parseHttpDate(value) - (parseHttpDate(headers.get("date") ?? "") || Date.now())) / 1000;
  return Number.isNaN(seconds) ? undefined : Math.max(0, seconds);
}

/** Each of the three forms starts with a weekday. The oldest is in GMT without saying so. */
function parseHttpDate(text: string): number {
  return /^[a-z]{3}/i.test(text) ? Date.parse(text.endsWith("GMT") ? text : `${text} GMT`) : Number.NaN;
}
