import type { Hmac } from "node:crypto";
import { READER_BYTES } from "../core/blobs/blobs.ts";
import type { Core } from "../core/core.ts";
import { accountFor } from "../core/tenants/accounts.ts";
import { whileRenewing } from "../core/work/renewing.ts";
import type { BlobRef } from "../model/blob.ts";
import { isBlobGone, isFailure } from "../model/errors.ts";
import type { Delivery } from "./payloads.ts";
import type { Reply } from "./replies.ts";

interface BlobDelivery extends Delivery {
  blob: BlobRef;
  holdSeconds: number;
  signer: Hmac;
}

/**
 * Sends a message whose body is a blob. The signature goes ahead of the bytes, so they are read twice: once into
 * `signer`, and once by `post`. It rejects if the store fails, which is no fault of the subscriber's.
 */
export async function pushBlob(
  { blobs, memory, work }: Core,
  { queue, reservationId, blob, holdSeconds, signer }: BlobDelivery,
  stopping: AbortSignal,
  post: (bytes: AsyncIterable<Buffer>, signal: AbortSignal) => Promise<Reply>,
): Promise<Reply> {
  const send = async (lost: AbortSignal): Promise<Reply> => {
    const cutOff = new AbortController();
    const abort = (): void =>
      cutOff.abort(stopping.aborted ? stopping.reason : new Error("The message is no longer held"));
    // AbortSignal.any would leave something behind on `stopping`, which lasts as long as the server.
    for (const signal of [stopping, lost]) signal.addEventListener("abort", abort);
    try {
      for await (const piece of blobs.read(queue.application, blob)) {
        if (stopping.aborted || lost.aborted) abort();
        cutOff.signal.throwIfAborted();
        signer.update(piece);
      }
      return await post(blobs.read(queue.application, blob), cutOff.signal);
    } finally {
      stopping.removeEventListener("abort", abort);
    }
  };
  try {
    return await whileRenewing(work, { queue, reservationId, seconds: holdSeconds }, (lost) =>
      memory.using(accountFor(queue.application, "server"), "moves", READER_BYTES, () => send(lost)),
    );
  } catch (error) {
    // Trying again cannot help, so these count, and the message ends in the error queue.
    if (isFailure(error, "damaged") || isBlobGone(error)) return { statusCode: 500, error: error.message };
    if (isFailure(error, "throttled")) return { statusCode: 429, error: `Waiting: ${error.message}`, fault: "ours" };
    throw error;
  }
}
