import { hash } from "node:crypto";
import { crc32 } from "node:zlib";
import type { z } from "zod";
import { cursorEncoder } from "../../core/read/cursor.ts";
import type { ReadRequest } from "../../core/read/reading.ts";
import { DEFAULT_GROUP } from "../../core/work/group-rules.ts";
import { isHeld } from "../../core/work/ledger/entry.ts";
import { sendEncodedList, sendJsonList } from "../../http/answers.ts";
import type { RouteContext } from "../../http/context.ts";
import { answerRange } from "../../http/ranges.ts";
import { setWarningHeaders, warn } from "../../http/warnings.ts";
import { fail } from "../../model/errors.ts";
import { MAX_READ_MESSAGES } from "../../model/limits.ts";
import { bytesOf, type Message } from "../../model/message.ts";
import { messageJson, moreFields } from "../../model/message-json.ts";
import { sumOf } from "../../support/collections.ts";
import { sendRequestedBytes } from "./blobs.ts";
import { LIST_START, listEnd, messageList } from "./message-lists.ts";
import { queryOf, refInPath, refsInPath, warnOfMissingPartitions } from "./params.ts";
import { isUnchanged, seconds, setMessageHeaders } from "./present.ts";
import { rangeRead } from "./schemas.ts";

export function readRequestOf(query: z.output<typeof rangeRead>): ReadRequest {
  const { since, cursor, partitions, limit = MAX_READ_MESSAGES, order, where = [] } = query;
  return { since, cursor, partitions, limit, descending: order === "descending", where };
}

/** A cursor knows its own partitions. */
export function warnOfPartitions(ctx: RouteContext, { partitions, cursor }: Partial<ReadRequest>): void {
  const count = ctx.state.grant.queue.partitions;
  warnOfMissingPartitions(ctx, partitions);
  if (count > 1 && partitions === undefined && cursor === undefined) {
    warn(ctx, `Only partition 1 of the queue's ${count} was read. Add partitions=all, or name those that you want`);
  }
}

/**
 * Hashing a whole answer would be a sixth of a read's work. The position tells new messages apart for certain, so a
 * checksum is enough for the rest, which only a PUT, a delete or an expiry can change.
 */
function makeConditional(ctx: RouteContext, content: readonly (string | Buffer)[], position = ""): boolean {
  const checksum = content.reduce((sum: number, piece) => crc32(piece, sum), 0);
  const tag = `"${hash("sha1", `${position} ${sumOf(content, (piece) => piece.length)} ${checksum}`, "base64url")}"`;
  return isUnchanged(ctx, tag);
}

export async function readMessages(ctx: RouteContext): Promise<void> {
  const { grant, admission } = ctx.state;
  const query = queryOf(ctx, rangeRead);
  const request = readRequestOf(query);
  warnOfPartitions(ctx, request);
  const { wait = 0 } = query;
  ctx.state.waitSeconds = wait;
  const { messages, end, more } =
    wait > 0
      ? await ctx.waits.run(ctx, true, (signal) =>
          ctx.core.following.poll(grant, request, wait, signal, admission.answer),
        )
      : await ctx.core.reading.read(grant.queue, request, admission.answer);
  const cursor = request.descending ? undefined : cursorEncoder(grant.queue)(end);
  const sent = await sendEncodedList(ctx, LIST_START, messages, listEnd(ctx, moreFields({ cursor, more })));
  makeConditional(ctx, sent, cursor ?? messages[0]?.id);
}

export async function getMessages(ctx: RouteContext): Promise<void> {
  const { reading, inspection, clock } = ctx.core;
  const { queue } = ctx.state.grant;
  const messages = await reading.get(queue, refsInPath(ctx, "ids"), ctx.state.admission.answer);
  const entries = await inspection.entries({ queue, group: DEFAULT_GROUP }, messages);
  const jsonOf = ([index, message]: [number, Message]): string => {
    const entry = entries[index];
    const reserved_until = entry && isHeld(entry, clock.now()) ? seconds(entry.until) : null;
    return messageJson(message, moreFields({ reserved_count: entry?.count ?? 0, reserved_until }));
  };
  makeConditional(ctx, await sendJsonList(ctx, 200, messageList(ctx, messages.entries(), jsonOf)));
}

/** The one message that the path names. */
export async function messageInPath(ctx: RouteContext): Promise<Message> {
  const [message] = await ctx.core.reading.get(ctx.state.grant.queue, [refInPath(ctx)], ctx.state.admission.answer);
  if (!message) throw fail.unknownMessage();
  return message;
}

export async function getBody(ctx: RouteContext): Promise<void> {
  const message = await messageInPath(ctx);
  setMessageHeaders(ctx, message);
  if (message.attributes?.blob) return sendRequestedBytes(ctx, message.attributes.blob);
  const bytes = bytesOf(message.body);
  const range = makeConditional(ctx, [message.body]) ? undefined : answerRange(ctx, bytes.length);
  setWarningHeaders(ctx);
  ctx.body = bytes.subarray(range?.start, range?.end);
}
