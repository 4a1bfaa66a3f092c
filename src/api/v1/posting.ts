import { createHash } from "node:crypto";
import type { z } from "zod";
import { withBlob } from "../../core/blobs/blobs.ts";
import { sendJsonList } from "../../http/answers.ts";
import { inTurns } from "../../http/batches.ts";
import { pathParam, type RouteContext } from "../../http/context.ts";
import { inTrace, traceOfRequest } from "../../http/traces.ts";
import { warn } from "../../http/warnings.ts";
import { bareField, type FieldNamer, fail, inBatch } from "../../model/errors.ts";
import { itemAt } from "../../support/collections.ts";
import type { Steps } from "../../support/scheduler.ts";
import { type GivenMessage, namesBlob, withNamedBlobs } from "./blobs.ts";
import { messageList, postedJson } from "./message-lists.ts";
import { batchOf } from "./new-messages.ts";
import { isJson, queryOf, refsInPath } from "./params.ts";
import { sendOk } from "./present.ts";
import { postOptions } from "./schemas.ts";
import { rawMessageOf, replacementOf, singleMessageOf, warnOfUnreadHeaders } from "./single-message.ts";

const MAX_IDEMPOTENCY_KEY = 200;
const HASHED_AT_ONCE = 2 ** 20;

const postOptionsOf = (ctx: RouteContext): z.output<typeof postOptions> =>
  ctx.querystring === "" ? {} : queryOf(ctx, postOptions);

export const wantsQueueCreated = (ctx: RouteContext): boolean => postOptionsOf(ctx).create === true;

function idempotencyKeyOf(ctx: RouteContext): string {
  const key = ctx.get("idempotency-key");
  if (key.length > MAX_IDEMPOTENCY_KEY)
    throw fail.field("Idempotency-Key", `Longer than maximum length ${MAX_IDEMPOTENCY_KEY}`);
  return key;
}

/** The body is part of it, so a key that is reused by mistake can never swallow a different message. */
function* fingerprintOf(ctx: RouteContext, salt: string): Steps<string | undefined> {
  const key = idempotencyKeyOf(ctx);
  if (key === "") return undefined;
  const { body } = ctx.state;
  const hash = createHash("sha256").update(`${salt}${key}\n`);
  for (let at = 0; at < body.length; at += HASHED_AT_ONCE) {
    if (at > 0) yield;
    hash.update(body.subarray(at, at + HASHED_AT_ONCE));
  }
  return hash.digest("hex").slice(0, 32);
}

const BATCH_START = /^\s*\{\s*"messages"\s*:\s*\[/;
/** What curl, fetch and others say of a body whose type they were not told. */
const DEFAULT_TYPE = /^(application\/x-www-form-urlencoded|text\/plain|$)/i;

function warnOfUnlabelledBatch(ctx: RouteContext): void {
  if (!BATCH_START.test(ctx.state.body.toString("latin1", 0, 64)) || !DEFAULT_TYPE.test(ctx.get("content-type")))
    return;
  warn(ctx, "The body looks like a batch, but was stored as one message. A batch needs Content-Type: application/json");
}

export async function postMessages(ctx: RouteContext): Promise<void> {
  const isBatch = isJson(ctx);
  warnOfUnreadHeaders(ctx, isBatch ? "batch" : "raw");
  if (isBatch) return await post(ctx, await batchOf(ctx));
  warnOfUnlabelledBatch(ctx);
  await post(ctx, [inTrace(rawMessageOf(ctx), traceOfRequest(ctx))], bareField);
}

/** The same bytes can be a batch on the other route. No key has a line break, so the salts keep each kind apart. */
export async function postMessage(ctx: RouteContext): Promise<void> {
  const { posts, blobs } = ctx.core;
  const { largeBody, application } = ctx.state;
  const message = singleMessageOf(ctx);
  if (!largeBody) return await post(ctx, [message], bareField, message.blobId ? `\n\n${message.blobId}` : "\n");
  // Whatever can be refused without the body is refused before it is sent.
  idempotencyKeyOf(ctx);
  if (!wantsQueueCreated(ctx)) await posts.vet(ctx.state.grant.queue, [message], bareField);
  await blobs.upload({ application: application.name, ...largeBody }, (blob) =>
    post(ctx, [withBlob(message, blob)], bareField, `\n\n\n${blob.sha256}`),
  );
}

async function post(
  ctx: RouteContext,
  given: GivenMessage[],
  fieldName: FieldNamer = inBatch,
  salt = "",
): Promise<void> {
  const { posts } = ctx.core;
  const messages = given.some(namesBlob) ? await withNamedBlobs(ctx, given, fieldName) : given;
  const options = { fingerprint: await inTurns(ctx, fingerprintOf(ctx, salt)), fieldName };
  const { create, retention } = postOptionsOf(ctx);
  if (retention && !create) warn(ctx, "retention had no effect without create=true. To change it, PUT it to the queue");
  await ctx.state.recheck();
  const posted = create
    ? await posts.postCreating(ctx.state.application.name, pathParam(ctx, "queue"), messages, { ...options, retention })
    : await posts.post(ctx.state.grant.queue, messages, options);
  await sendJsonList(ctx, 201, messageList(ctx, posted, postedJson));
}

export async function putMessages(ctx: RouteContext): Promise<void> {
  warnOfUnreadHeaders(ctx, "put");
  const [{ edits }, { queue }] = [ctx.core, ctx.state.grant];
  const refs = refsInPath(ctx, "ids");
  const condition = ctx.get("if-match");
  if (condition !== "" && condition !== "*") warn(ctx, "If-Match had no effect. A PUT understands only If-Match: *");
  if (condition !== "*") await edits.put(queue, refs, replacementOf(ctx));
  else if (refs.length > 1) throw fail.field("If-Match", "Takes one id. Send a request for each");
  else await edits.replace(queue, itemAt(refs, 0), replacementOf(ctx));
  sendOk(ctx);
}

export async function deleteMessages(ctx: RouteContext): Promise<void> {
  await ctx.core.edits.delete(ctx.state.grant.queue, refsInPath(ctx, "ids"));
  sendOk(ctx);
}

export async function purgeQueue(ctx: RouteContext): Promise<void> {
  await ctx.core.edits.purge(ctx.state.grant.queue);
  sendOk(ctx);
}
