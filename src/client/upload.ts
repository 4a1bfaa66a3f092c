import type { Endpoint } from "./endpoint.ts";
import { wireFieldsOf } from "./message.ts";
import { idempotencyHeader, readPosted } from "./posting.ts";
import { onAbort } from "./timing.ts";
import type { TraceContext } from "./tracing.ts";
import type { Call } from "./transport.ts";
import type { Posted, PostOptions } from "./types.ts";

type Pieces = ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>;

/** A stream can be read only once, so its upload is not retried. A function that opens one afresh makes it safe to. */
export type UploadSource = Blob | Uint8Array | Pieces | (() => Pieces);

export interface UploadOptions extends PostOptions {
  /** Of a stream. With it, the server refuses at once what it has no room for. */
  size?: number;
  /** Told how many bytes have been sent. It starts again at a retry. In a browser it is not called. */
  onProgress?: (bytes: number) => void;
}

/** Bytes that are all at hand go in pieces of this size, so that progress shows. */
const PIECE_BYTES = 256 * 1024;

/** Browsers stream a request only over HTTP/2, if at all. They read a Blob as they send it. */
const IS_BROWSER = "document" in globalThis || "WorkerGlobalScope" in globalThis;

const isBlob = (source: unknown): source is Blob => typeof (source as Blob | undefined)?.stream === "function";

function sizeOf(source: UploadSource): number | undefined {
  return ArrayBuffer.isView(source) ? source.byteLength : isBlob(source) ? source.size : undefined;
}

async function* piecesOf(source: UploadSource): AsyncGenerator<Uint8Array> {
  const opened = typeof source === "function" ? source() : isBlob(source) ? source.stream() : source;
  for await (const piece of ArrayBuffer.isView(opened) ? [opened] : (opened as AsyncIterable<unknown>)) {
    if (!ArrayBuffer.isView(piece)) throw new TypeError(`An upload's stream must give bytes, not ${typeof piece}`);
    for (let at = 0; at < piece.byteLength; at += PIECE_BYTES) {
      yield new Uint8Array(piece.buffer, piece.byteOffset + at, Math.min(PIECE_BYTES, piece.byteLength - at));
    }
  }
}

function checkSource(source: UploadSource): void {
  const isWhole = sizeOf(source) !== undefined;
  if (IS_BROWSER && !isWhole) throw new TypeError("In a browser, upload takes a Blob, a File or a Uint8Array");
  if (isWhole || typeof source === "function" || Symbol.asyncIterator in Object(source)) return;
  throw new TypeError(`upload takes a Blob, a Uint8Array, a stream or a function that opens one, not ${typeof source}`);
}

function queryOf(options: UploadOptions, trace: TraceContext | undefined): URLSearchParams {
  const query = new URLSearchParams(options.create ? { create: "true" } : {});
  for (const [name, value] of Object.entries({ ...wireFieldsOf(options, trace), metadata: undefined })) {
    if (value !== undefined && value !== null) query.set(name, String(value));
  }
  for (const [key, value] of Object.entries(options.metadata ?? {})) {
    if (/=|^\s|\s$/.test(key)) throw new TypeError("In an upload, a key of metadata cannot have = or end in a space");
    query.append("metadata", `${key}=${value}`);
  }
  return query;
}

/** Posts one message in a request of its own, and holds little of its body at a time. */
export async function upload(
  { transport, path }: Endpoint,
  source: UploadSource,
  options: UploadOptions,
  trace: TraceContext | undefined,
): Promise<Posted> {
  checkSource(source);
  const { signal, onProgress } = options;
  const size = sizeOf(source) ?? options.size;
  // To fetch, a source that fails looks like a server that did. This gives the caller the real error, and no retry.
  const stop = new AbortController();
  signal?.throwIfAborted();
  const stopListening = onAbort(signal, () => stop.abort(signal?.reason));
  let pieces: AsyncGenerator<Uint8Array> | undefined;
  const close = (): void => void pieces?.return(undefined).catch(() => {});

  const open = (onMoved: () => void): ReadableStream<Uint8Array> => {
    close();
    const own = piecesOf(source);
    pieces = own;
    let sent = 0;
    return new ReadableStream({
      async pull(output) {
        try {
          const { done, value } = await own.next();
          if (own !== pieces) return output.error();
          sent += value?.length ?? 0;
          if (size !== undefined && (done ? sent < size : sent > size)) {
            throw new RangeError(`The upload has ${done ? "fewer" : "more"} than the ${size} bytes that were expected`);
          }
          onMoved();
          if (done) return output.close();
          output.enqueue(value);
          onProgress?.(sent);
        } catch (error) {
          if (own === pieces) stop.abort(error);
          throw error;
        }
      },
    });
  };
  const call: Call = {
    method: "POST",
    path: `${path}/messages?${queryOf(options, trace)}`,
    headers: idempotencyHeader(),
    signal: stop.signal,
    ...(IS_BROWSER
      ? { body: new Blob([source as BlobPart]), waitSeconds: Infinity }
      : { stream: { open, size, isOnce: sizeOf(source) === undefined && typeof source !== "function" } }),
  };
  try {
    const [posted] = await transport.send(call, (response, server) => readPosted(transport, response, server, 1));
    return posted as Posted;
  } finally {
    stopListening();
    close();
    pieces = undefined;
  }
}
