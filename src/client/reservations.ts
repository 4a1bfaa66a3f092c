// Reserving and settling by hand. A `Worker` makes its own requests, in worker/requests.ts.

import { checkFinite } from "./checks.ts";
import { type Endpoint, MAX_IDS_IN_BODY } from "./endpoint.ts";
import { Message, type ReservedMessage, type WireMessage } from "./message.ts";
import type { AckOptions, ReservationRef, ReserveOptions, Settled } from "./types.ts";
import { chunks, type Fields, toWire } from "./wire.ts";

export async function reserve(
  queue: Endpoint,
  { signal, count, ...options }: ReserveOptions,
): Promise<ReservedMessage[]> {
  checkFinite("count", count);
  const { messages } = await queue.call<{ messages: WireMessage[] }>("POST", "/reservations", {
    json: toWire({ ...options, n: count }),
    expects: "messages",
    waitSeconds: options.waitSeconds,
    // The messages of a lost answer come back by themselves, unless they were deleted.
    unrepeatable: options.delete,
    signal,
  });
  return messages.map((wire) => new Message(wire) as ReservedMessage);
}

export async function settle(
  queue: Endpoint,
  path: "/ack" | "/touch" | "/release",
  reservations: readonly ReservationRef[],
  { signal, progress, results, ...options }: AckOptions,
): Promise<Settled> {
  const stale: string[] = [];
  for (const batch of chunks(reservations, MAX_IDS_IN_BODY)) {
    const ids = batch.map((each) => (typeof each === "string" ? each : each.reservationId));
    // With several requests, each takes only its own.
    const share = (reports: Fields | undefined): Fields | undefined =>
      reports && reservations.length > MAX_IDS_IN_BODY
        ? Object.fromEntries(ids.map((id) => [id, reports[id]]))
        : reports;
    const json = { ...toWire(options), reservation_ids: ids, progress: share(progress), results: share(results) };
    stale.push(...(await queue.call<Settled>("POST", path, { json, expects: "stale", signal })).stale);
  }
  return { stale };
}
