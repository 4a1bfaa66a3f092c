// Turns a request whose body is one message into that message.

import { checkBodySize, type NewMessage } from "../../core/post/drafts.ts";
import type { RouteContext } from "../../http/context.ts";
import { faultsOf, isBlank, parseFields, quoted } from "../../http/fields.ts";
import { inTrace, traceOfRequest } from "../../http/traces.ts";
import { warn } from "../../http/warnings.ts";
import { Failure, fail } from "../../model/errors.ts";
import { bodyOf } from "../../model/message.ts";
import { decodeHeader } from "../../support/headers.ts";
import { rememberingLast } from "../../support/memo.ts";
import type { GivenMessage } from "./blobs.ts";
import { messageOf, NOT_BOTH, partitionFaults } from "./new-messages.ts";
import { parseForm } from "./params.ts";
import { blobField, messageFields, messageQuery } from "./schemas.ts";

type Given = Record<string, unknown>;

const FIELD_HEADERS = Object.entries({
  ttl: "x-ttl",
  partition: "x-partition",
  partition_key: "x-partition-key",
  content_type: "content-type",
  delay: "x-delay",
  work_key: "x-work-key",
  debounce_key: "x-debounce-key",
  debounce_max: "x-debounce-max",
  dedupe_key: "x-dedupe-key",
  dedupe_ttl: "x-dedupe-ttl",
  max_reservations: "x-max-reservations",
  keep_result: "x-keep-result",
});

const metadataOptions = messageQuery.pick({ metadata: true, keep_headers: true });

function metadataOf(pairs: readonly string[]): Record<string, string> {
  const entries = pairs.map((pair) => {
    const equals = pair.indexOf("=");
    if (equals < 0) throw fail.field("metadata", `${quoted(pair)} is not of the form key=value`);
    return [pair.slice(0, equals).trim(), pair.slice(equals + 1)];
  });
  return Object.fromEntries(entries);
}

const customDataOf = ({ req }: RouteContext): string[] =>
  req.headers["x-custom-data"] ? (req.headersDistinct["x-custom-data"] ?? []).map(decodeHeader) : [];

function headerFieldsOf(ctx: RouteContext): Given {
  const given: Given = {};
  for (const [field, header] of FIELD_HEADERS) {
    const value = ctx.req.headers[header];
    if (typeof value === "string") given[field] = decodeHeader(value);
  }
  if (ctx.req.headers["x-custom-data"]) given.metadata = metadataOf(customDataOf(ctx));
  return given;
}

/** One sender's posts mostly have the same fields. */
const checkFields = rememberingLast((json: string) => messageFields.safeParse(JSON.parse(json)));

function checkedMessage(ctx: RouteContext, given: Given, hasBlob = false): NewMessage {
  const { state, core } = ctx;
  const hasBody = hasBlob || state.body.length > 0;
  const { data, error } = checkFields(JSON.stringify(given));
  if (data) checkBodySize(state.body, "body", core.limits);
  if (data && hasBody) return messageOf(ctx, bodyOf(state.body), data);
  throw new Failure("invalid", {
    ...(!hasBody && { body: "Required" }),
    ...partitionFaults(state, given, "partition"),
    ...(error && faultsOf(error)),
  });
}

/** As Queuey has it: the headers are the fields. */
export const rawMessageOf = (ctx: RouteContext): NewMessage => checkedMessage(ctx, headerFieldsOf(ctx));

/** For a PUT. Whether a message keeps its result is settled when it is posted. */
export const replacementOf = (ctx: RouteContext): NewMessage =>
  checkedMessage(ctx, { ...headerFieldsOf(ctx), keep_result: undefined });

/** A proxy may repeat the request's address in a header, and every reader sees what is kept. */
function withoutKeyInUrl({ query, core }: RouteContext, text: string): string {
  const key = query.access_token;
  return typeof key === "string" && core.applications.isKey(key) ? text.replaceAll(key, "...") : text;
}

/** The headers of these names as `name=value`. */
function keptHeaders(ctx: RouteContext, names: readonly string[]): string[] {
  const headers = ctx.req.headersDistinct;
  return names.flatMap((name, index) => {
    if (Object.hasOwn(headers, name)) {
      return withoutKeyInUrl(ctx, `${name}=${headers[name]?.map(decodeHeader).join(", ")}`);
    }
    warn(ctx, `Name ${index + 1} in keep_headers had no effect, because the request has no such header`);
    return [];
  });
}

/** Fields come in the query too, and it prevails: whoever gives out a webhook's address does not write its headers. */
export function singleMessageOf(ctx: RouteContext): GivenMessage {
  const given = headerFieldsOf(ctx);
  const query = parseForm(ctx.querystring);
  for (const [field, header] of FIELD_HEADERS) {
    if (query[field] === undefined || isBlank(query[field])) continue;
    if (field !== "content_type" && field in given && given[field] !== query[field]) {
      warn(ctx, `The header ${header} had no effect, because the query has ${field}`);
    }
    given[field] = query[field];
  }
  const { metadata = [], keep_headers = [] } = parseFields(metadataOptions, {
    metadata: query.metadata,
    keep_headers: [query.keep_headers, ctx.get("x-keep-headers")].flat().join(),
  });
  const added = [...metadata, ...keptHeaders(ctx, keep_headers)];
  if (added.length > 0) given.metadata = metadataOf([...customDataOf(ctx), ...added]);
  const blobId = blobIdOf(ctx, query);
  const hasBlob = blobId !== undefined || ctx.state.largeBody !== undefined;
  const message = inTrace(checkedMessage(ctx, given, hasBlob), traceOfRequest(ctx, query));
  return blobId === undefined ? message : { ...message, blobId };
}

function blobIdOf(ctx: RouteContext, query: Given): string | undefined {
  const [inQuery, inHeader] = [query.blob_id, ctx.req.headers["x-blob-id"]];
  if (inQuery === undefined && inHeader === undefined) return undefined;
  if (inQuery && inHeader && inQuery !== inHeader) {
    warn(ctx, "The header x-blob-id had no effect, because the query has blob_id");
  }
  const { blob_id: id } = parseFields(blobField, { blob_id: inQuery || inHeader });
  if (id !== undefined && (ctx.state.body.length > 0 || ctx.state.largeBody)) throw fail.field("body", NOT_BOTH);
  return id;
}

/** The ways of posting that do not read all of a message's headers. */
const UNREAD_HEADERS = {
  batch: {
    headers: [...FIELD_HEADERS.flatMap(([, name]) => (name.startsWith("x-") ? name : [])), "x-custom-data"],
    advice: "on a batch. Give the field in each of its messages, or post one message to /v1/{app}/{queue}/messages",
  },
  put: {
    headers: [
      "x-partition",
      "x-partition-key",
      "x-delay",
      "x-work-key",
      "x-debounce-key",
      "x-debounce-max",
      "x-dedupe-key",
      "x-dedupe-ttl",
      "x-keep-result",
    ],
    advice:
      "on a PUT, which takes X-TTL, X-Custom-Data, X-Max-Reservations and Content-Type. Give the partition as PARTITION:ID",
  },
  raw: { headers: [], advice: "" },
};

const SINGLE_HEADERS = ["x-keep-headers", "x-blob-id"];

export function warnOfUnreadHeaders(ctx: RouteContext, kind: keyof typeof UNREAD_HEADERS): void {
  const { headers, advice } = UNREAD_HEADERS[kind];
  for (const header of headers) if (ctx.req.headers[header]) warn(ctx, `The header ${header} had no effect ${advice}`);
  for (const header of SINGLE_HEADERS) {
    if (!ctx.req.headers[header]) continue;
    warn(ctx, `The header ${header} had no effect. Only POST /v1/{app}/{queue}/messages reads it`);
  }
}
