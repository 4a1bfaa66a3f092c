import { DEFAULT_GROUP } from "../../core/work/group-rules.ts";
import { whileRenewing } from "../../core/work/renewing.ts";
import type { Reserved } from "../../core/work/reserve.ts";
import { type Encoded, sendEncodedList } from "../../http/answers.ts";
import { sendBlob } from "../../http/blob-answers.ts";
import type { RouteContext } from "../../http/context.ts";
import { parseFields, splitList } from "../../http/fields.ts";
import { Listing } from "../../http/listings.ts";
import { reserveFor } from "../../http/reserving.ts";
import { setWarningHeaders, warn, warningsJson } from "../../http/warnings.ts";
import { formatId } from "../../model/ids.ts";
import { bytesOf } from "../../model/message.ts";
import { moreFields } from "../../model/message-json.ts";
import { LIST_START, listEnd } from "./message-lists.ts";
import { paramsOf, queryOf, uncheckedParamsOf, warnOfBareIds, warnOfMissingPartitions } from "./params.ts";
import { seconds, sendOk, setMessageHeaders } from "./present.ts";
import { settlementOf } from "./reports.ts";
import * as schemas from "./schemas.ts";

const DEFAULT_LISTED = 1000;
/** The memory that a reservation takes until it is written, with its part of the ledger. */
const LISTED_BYTES = 1024;

function encodedReservation({ json, reservationId, count, until, history }: Reserved): Encoded {
  const past = history ? moreFields({ attempt: history.attempt, lapsed: history.lapsed || undefined }) : "";
  const more = `,"reservation_id":"${reservationId}","reserved_count":${count},"reserved_until":${seconds(until)}${past}`;
  return { json, more };
}

async function sendRawReservation(ctx: RouteContext, reserved: Reserved | undefined, deletes?: boolean): Promise<void> {
  setWarningHeaders(ctx);
  if (!reserved) {
    ctx.status = 204;
    return;
  }
  const message = reserved.message.decode();
  setMessageHeaders(ctx, message);
  ctx.set({
    "X-Reservation-Id": reserved.reservationId,
    "X-Reserved-Count": String(reserved.count),
    "X-Reserved-Until": String(seconds(reserved.until)),
  });
  const blob = message.attributes?.blob;
  if (!blob) {
    ctx.body = bytesOf(message.body);
    return;
  }
  ctx.status = 200;
  // A caller that will settle the message can touch it too.
  if (!deletes) return sendBlob(ctx, blob);
  const { reservationId, until } = reserved;
  const held = {
    queue: ctx.state.grant.queue,
    reservationId,
    seconds: Math.max(1, seconds(until - ctx.core.clock.now())),
  };
  await whileRenewing(ctx.core.work, held, () => sendBlob(ctx, blob));
}

export async function reserveMessages(ctx: RouteContext): Promise<void> {
  const fields = paramsOf(ctx, schemas.reservation);
  const { n = 1, wait = 0, group = DEFAULT_GROUP.name, partitions, raw } = fields;
  if (raw && n > 1) warn(ctx, "n had no effect, because raw answers with one message");
  warnOfMissingPartitions(ctx, partitions);
  const request = {
    count: raw ? 1 : n,
    timeoutSeconds: fields.timeout,
    partitions: partitions === "all" ? undefined : partitions,
    delete: fields.delete,
    isolating: fields.isolating,
    requestId: fields.request_id,
    sendsBlobs: raw,
  };
  const reserved = await reserveFor(ctx, group, request, wait);
  if (raw) await sendRawReservation(ctx, reserved[0], fields.delete);
  else await sendEncodedList(ctx, LIST_START, reserved.map(encodedReservation), listEnd(ctx));
}

export async function undoReservation(ctx: RouteContext): Promise<void> {
  const { request_id, group = DEFAULT_GROUP.name } = queryOf(ctx, schemas.reservationUndo);
  const membership = await ctx.core.groups.get(ctx.state.grant.queue, group);
  sendOk(ctx, { released: await ctx.core.work.undoReserve(membership, request_id) });
}

async function sendSettled(ctx: RouteContext, stale: string[]): Promise<void> {
  const gone = stale.length > 0 ? await ctx.core.work.gone(ctx.state.grant.queue, stale) : [];
  sendOk(ctx, { stale, gone: gone.length > 0 ? gone : undefined });
}

export async function ackMessages(ctx: RouteContext): Promise<void> {
  const { reservation_ids, progress, results } = settlementOf(ctx, schemas.ack);
  const onUnkept = (): void => warn(ctx, "A result was not kept, because its message was posted without keep_result");
  const options = { progress, results, onUnkept };
  await sendSettled(ctx, await ctx.core.work.ack(ctx.state.grant.queue, reservation_ids, options));
}

export async function touchMessages(ctx: RouteContext): Promise<void> {
  const { reservation_ids, timeout, alone, progress } = settlementOf(ctx, schemas.touch);
  const options = { timeoutSeconds: timeout, alone, progress };
  await sendSettled(ctx, await ctx.core.work.touch(ctx.state.grant.queue, reservation_ids, options));
}

export async function releaseMessages(ctx: RouteContext): Promise<void> {
  const { reservation_ids, delay, error, silent, dead, progress } = settlementOf(ctx, schemas.release);
  if (dead && delay) warn(ctx, "delay had no effect, because dead gives up on the messages now");
  const options = { delaySeconds: delay, error, silent, dead, progress };
  await sendSettled(ctx, await ctx.core.work.release(ctx.state.grant.queue, reservation_ids, options));
}

export async function promoteMessages(ctx: RouteContext): Promise<void> {
  const { queue } = ctx.state.grant;
  const given = uncheckedParamsOf(ctx, schemas.promotion);
  const { ids, group = DEFAULT_GROUP.name } = parseFields(schemas.promotion, given);
  warnOfBareIds(ctx, splitList(String(given.ids), ids.length), queue.partitions);
  const promoted = await ctx.core.work.promote(await ctx.core.groups.get(queue, group), ids);
  sendOk(ctx, { promoted, skipped: ids.length - promoted });
}

export async function listReservations(ctx: RouteContext): Promise<void> {
  const {
    group = DEFAULT_GROUP.name,
    older_than = 0,
    limit = DEFAULT_LISTED,
  } = queryOf(ctx, schemas.reservationListing);
  const membership = await ctx.core.groups.get(ctx.state.grant.queue, group);
  await ctx.state.admission.parsed.ensure(limit * LISTED_BYTES);
  const held = await ctx.core.inspection.reservations(membership, older_than * 1000, limit + 1);
  const listing = new Listing(ctx, '{"status":"ok","reservations":[', "limit");
  await listing.add(held.slice(0, limit), (reservation) => ({
    reservation_id: reservation.reservationId,
    message_id: formatId(reservation.id),
    partition: reservation.partition,
    group,
    reserved_count: reservation.count,
    reserved_at: seconds(reservation.since),
    reserved_until: seconds(reservation.until),
  }));
  listing.send(`],"more":${held.length > limit}${warningsJson(ctx)}}`);
}

export async function redriveMessages(ctx: RouteContext): Promise<void> {
  const { redrive } = ctx.core;
  const { grant } = ctx.state;
  const given = uncheckedParamsOf(ctx, schemas.redrive);
  const { ids } = parseFields(schemas.redrive, given);
  // The ids are those of the dead-letter queue, whichever queue the path names.
  if (ids) {
    const holders = await redrive.holdersFor(grant.queue, grant.caller);
    for (const { partitions } of holders) warnOfBareIds(ctx, splitList(String(given.ids), ids.length), partitions);
  }
  sendOk(ctx, await redrive.run(grant, ids ?? undefined));
}
