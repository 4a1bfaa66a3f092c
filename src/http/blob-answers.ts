// Answers with a blob's bytes, as fast as they are taken.

import { type ByteRange, READER_BYTES } from "../core/blobs/blobs.ts";
import type { Handover } from "../core/work/work.ts";
import type { BlobRef } from "../model/blob.ts";
import { writeAll } from "./answers.ts";
import type { AppContext } from "./context.ts";

/**
 * The status and the other headers must be set already. A failure after the first chunk can only break the connection,
 * which the reader notices by the length.
 */
export async function sendBlob(ctx: AppContext, blob: BlobRef, range?: ByteRange): Promise<void> {
  const { admission, application } = ctx.state;
  const length = range ? range.end - range.start : blob.size;
  // If the store fails, the reservation is left to lapse. Giving it back uncounted would offer a damaged blob for ever.
  const { handover } = admission;
  admission.handover = undefined;
  const begin = (): void => {
    ctx.set("Content-Length", String(length));
    ctx.respond = false;
  };

  let [left, lastByte]: [number, Buffer] = [length, Buffer.alloc(0)];
  if (ctx.method !== "HEAD") {
    await admission.answer.ensure(READER_BYTES).catch((error: unknown) => giveBack(handover, error));
    for await (const piece of ctx.core.blobs.read(application.name, blob, range)) {
      await ctx.state.recheck();
      // It is ended if the request was answered at its deadline.
      if (ctx.res.writableEnded) return handover?.cancel();
      if (left === length) begin();
      left -= piece.length;
      if (left === 0) lastByte = piece.subarray(-1);
      if (!(await writeAll(ctx, [left === 0 ? piece.subarray(0, -1) : piece]))) return handover?.cancel();
    }
  }
  if (left === length) begin();
  if ((await handover?.confirm?.()) === false) ctx.res.destroy();
  else ctx.res.end(lastByte);
}

async function giveBack(handover: Handover | undefined, error: unknown): Promise<never> {
  await handover?.cancel();
  throw error;
}
