// A request's body as a stream, for a route that takes one of any size.

import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import { WRITER_BYTES } from "../core/blobs/writer.ts";
import { HEAP_BYTES_PER_CHARACTER } from "../core/memory.ts";
import { fail } from "../model/errors.ts";
import type { Limits } from "../model/limits.ts";
import type { AppContext } from "./context.ts";
import { encodingOf, inflateStream } from "./inflate.ts";
import { checkFragments, cutShort, isChunked, SMALL_BODY_BYTES } from "./uploads.ts";

/** The time that any other body has for all of it, a streamed one has for each this much. */
const TIMED_BYTES = 2 ** 20;

const streaming = new WeakSet<Duplex>();

/** Node's limit on the time for a whole request does not hold for such a connection. */
export const isStreamingBody = (socket: Duplex): boolean => streaming.has(socket);

const inlineLimitOf = ({ maxBodyBytes, maxRequestBytes }: Limits): number => Math.min(maxBodyBytes, maxRequestBytes);

/** Undefined unless the headers tell. */
const sizeOf = (request: IncomingMessage): number | undefined =>
  isChunked(request) || encodingOf(request) ? undefined : Number(request.headers["content-length"]);

export const mayBeBlob = (request: IncomingMessage, limits: Limits): boolean =>
  limits.maxBlobBytes > 0 && (sizeOf(request) ?? Number.POSITIVE_INFINITY) > inlineLimitOf(limits);

/** Reads as much as it takes to tell. A body that fits in a message is left in `state.body`, and any other in `largeBody`. */
export async function receiveAnyBody(ctx: AppContext): Promise<void> {
  const { req, state, core } = ctx;
  const { account, upload, parsed } = state.admission;
  const encoding = encodingOf(req);
  const size = sizeOf(req);
  // Each piece has a time limit of its own, and so has each write to the store.
  state.waitSeconds = Number.POSITIVE_INFINITY;
  if (size !== undefined) await ctx.uploads.makeRoom(state.admission, WRITER_BYTES);
  if (encoding) await parsed.ensure(encoding.decoderBytes);
  const pieces = encoding ? inflateStream(piecesOf(ctx), encoding) : piecesOf(ctx);

  const start: Buffer[] = [];
  let read = 0;
  while (size === undefined && read <= inlineLimitOf(core.limits)) {
    const { done, value } = await pieces.next();
    if (done) {
      state.body = Buffer.concat(start, read);
      state.waitSeconds = 0;
      if (read > SMALL_BODY_BYTES) await parsed.ensure(read * HEAP_BYTES_PER_CHARACTER);
      return;
    }
    start.push(value);
    read += value.length;
    const held = read > inlineLimitOf(core.limits) ? read + WRITER_BYTES : read;
    if (!upload.tryEnsure(held)) throw core.memory.refuse(account);
  }

  async function* bytes(): AsyncGenerator<Buffer> {
    yield* start.splice(0);
    upload.resize(WRITER_BYTES);
    for await (const piece of pieces) {
      // There is no point in taking the rest from a caller who has lost its access, or for a queue that is gone.
      await state.recheck();
      yield piece;
    }
  }
  state.largeBody = { bytes: bytes(), size };
}

/** Reads no faster than the pieces are taken. Only the time spent waiting for the sender counts against it. */
async function* piecesOf(ctx: AppContext): AsyncGenerator<Buffer> {
  const { req, res, core, state } = ctx;
  const { socket } = req;
  const limitMs = ctx.uploads.timeoutSeconds * 1000;
  let [timedBytes, waitedMs] = [0, 0];
  streaming.add(socket);
  res.once("close", () => streaming.delete(socket));
  for (;;) {
    checkFragments(req);
    const piece: Buffer | null = req.read();
    if (piece) {
      timedBytes += piece.length;
      if (timedBytes >= TIMED_BYTES) [timedBytes, waitedMs] = [0, 0];
      if (core.scheduler.isDue) await core.scheduler.turn(state.admission.account.key);
      yield piece;
    } else if (req.readableEnded) return;
    else if (req.destroyed) throw cutShort();
    else {
      const since = performance.now();
      await untilReadable(ctx, limitMs - waitedMs);
      waitedMs += performance.now() - since;
    }
  }
}

function untilReadable({ req, core, state, stalls, uploads }: AppContext, timeoutMs: number): Promise<void> {
  const { account } = state.admission;
  return new Promise((resolve, reject) => {
    const end = (error?: Error): void => {
      clearTimeout(timer);
      transfer.end();
      req.off("readable", onEvent).off("end", onEvent).off("close", onEvent);
      if (error) reject(error);
      else resolve();
    };
    const onEvent = (): void => end();
    const onTimeout = (): void => end(fail.slowUpload(uploads.timeoutSeconds));
    const timer = setTimeout(onTimeout, timeoutMs);
    const transfer = stalls.watch(account, () =>
      core.memory.isWantedFrom(account) ? end(fail.stalledUpload()) : onTimeout(),
    );
    req.on("readable", onEvent).on("end", onEvent).on("close", onEvent);
  });
}
