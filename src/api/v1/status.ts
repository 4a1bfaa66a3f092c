import { DEFAULT_GROUP, isWorkedOnlyByOthers } from "../../core/work/group-rules.ts";
import type { Listed } from "../../core/work/listing.ts";
import { hasEnded, type Status } from "../../core/work/status.ts";
import { sendJsonList, writeAll } from "../../http/answers.ts";
import { type RouteContext, sendJsonText } from "../../http/context.ts";
import { logFailure } from "../../http/failures.ts";
import { setWarningHeaders, warn, warningsJson } from "../../http/warnings.ts";
import { Failure } from "../../model/errors.ts";
import type { MessageRef } from "../../model/message.ts";
import { type MoreFields, moreFields, startOfJson } from "../../model/message-json.ts";
import { beginEventStream, endEventStream } from "./events.ts";
import { LIST_START, listEnd } from "./message-lists.ts";
import { queryOf, refInPath } from "./params.ts";
import { seconds } from "./present.ts";
import { statusQuery, workListing } from "./schemas.ts";

const DEFAULT_LISTED = 100;
/** The id of a stream's last event. A browser that comes back with it is told to stop. */
const ENDED = "ended";

function statusFields({ state, attempts, error, nextTryAt, endedAt, progress, result }: Status): MoreFields {
  const fields = moreFields({
    state,
    attempts,
    last_error: error ?? null,
    next_try_at: nextTryAt === undefined ? null : seconds(nextTryAt),
    ended_at: endedAt === undefined ? null : seconds(endedAt),
  });
  return `${fields},"progress":${progress ?? null},"result":${result ?? null}`;
}

/** An object with no closing brace, for a status that comes without its message. */
const openStatus = ({ id, partition }: MessageRef, status: Status): string =>
  `${startOfJson(id)}"partition":${partition}${moreFields({ keep_result: status.keepSeconds })}${statusFields(status)}`;

function sendStatus(ctx: RouteContext, ref: MessageRef, status: Status): void {
  ctx.set("Cache-Control", "no-store");
  sendJsonText(ctx, 200, Buffer.from(`{"status":"ok",${openStatus(ref, status).slice(1)}${warningsJson(ctx)}}`));
}

export async function showStatus(ctx: RouteContext): Promise<void> {
  const { groups, statuses } = ctx.core;
  const { grant } = ctx.state;
  const ref = refInPath(ctx);
  const { group: named, wait = 0 } = queryOf(ctx, statusQuery);
  const group = named ?? DEFAULT_GROUP.name;
  let status = await statuses.get(await groups.get(grant.queue, group), ref);
  if (named === undefined && !hasEnded(status) && isWorkedOnlyByOthers(grant.queue)) {
    warn(ctx, "No worker has used the default group, which this status is of. To ask about another, name it in group");
  }
  ctx.vary("Accept");
  if (ctx.accepts("application/json", "text/event-stream") === "text/event-stream") {
    if (wait > 0) warn(ctx, "wait had no effect, because a stream goes on until the job has ended");
    return streamStatus(ctx, group, ref, status);
  }
  if (wait > 0 && !hasEnded(status)) {
    ctx.state.waitSeconds = wait;
    await ctx.waits.run(ctx, true, async (signal) => {
      for await (const latest of statuses.follow(grant, group, ref, wait, signal)) status = latest;
    });
  }
  sendStatus(ctx, ref, status);
}

/** Returns once the stream is open. A slow listener is sent the latest status, and misses those in between. */
async function streamStatus(ctx: RouteContext, group: string, ref: MessageRef, first: Status): Promise<void> {
  if (hasEnded(first) && ctx.get("last-event-id") === ENDED) {
    setWarningHeaders(ctx);
    ctx.status = 204;
    return;
  }
  const { grant, admission } = ctx.state;
  const streaming = ctx.waits.run(ctx, true, async (signal) => {
    beginEventStream(ctx);
    let sent = "";
    const send = async (status: Status): Promise<boolean> => {
      const event = `id: ${hasEnded(status) ? ENDED : status.state}\ndata: ${openStatus(ref, status)}}\n\n`;
      if (event === sent) return true;
      sent = event;
      const bytes = Buffer.from(event);
      admission.answer.resize(2 * bytes.length);
      const cutOff = (): void => void ctx.res.destroy();
      signal.addEventListener("abort", cutOff);
      return writeAll(ctx, [bytes]).finally(() => signal.removeEventListener("abort", cutOff));
    };
    try {
      if (ctx.method !== "HEAD" && (await send(first)) && !hasEnded(first)) {
        const statuses = ctx.core.statuses.follow(grant, group, ref, Number.POSITIVE_INFINITY, signal);
        for await (const status of statuses) if (!(await send(status))) break;
      }
      endEventStream(ctx);
    } catch (error) {
      if (!(error instanceof Failure)) logFailure(ctx, error);
      endEventStream(ctx, error instanceof Failure ? error.message : undefined);
    }
  });
  const wasRefused = ctx.respond !== false;
  if (wasRefused) await streaming;
  else ctx.state.streaming = streaming;
}

const listedJson = ({ json, status, ...ref }: Listed): string =>
  `${json ? json.toString("utf8", 0, json.length - 1) + statusFields(status) : openStatus(ref, status)}}`;

export async function listWork(ctx: RouteContext): Promise<void> {
  const { grant, admission } = ctx.state;
  const { state, group = DEFAULT_GROUP.name, limit = DEFAULT_LISTED, cursor: after } = queryOf(ctx, workListing);
  const membership = await ctx.core.groups.get(grant.queue, group);
  const { listed, next } = await ctx.core.workListing.page(
    membership,
    grant.caller,
    { state, limit, after },
    admission.answer,
  );
  const ending = listEnd(ctx, moreFields({ cursor: next, more: next !== undefined }));
  await sendJsonList(ctx, 200, { before: LIST_START, items: listed, jsonOf: listedJson, after: ending });
}
