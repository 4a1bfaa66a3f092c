// Request bodies that have a Content-Encoding.

import type { IncomingMessage } from "node:http";
import { Readable, type Transform } from "node:stream";
import { finished } from "node:stream/promises";
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw, type Zlib } from "node:zlib";
import type { Context } from "../core/context.ts";
import { Failure, fail } from "../model/errors.ts";
import type { Admission } from "./admission.ts";

const OPTIONS = { chunkSize: 64 * 1024 };
const ZLIB_HEADER_BYTES = 2;
const ZLIB_BYTES = 192 * 1024;
/** Brotli's largest window, and its tables. */
const BROTLI_BYTES = 19 * 2 ** 20;

export interface Encoding {
  name: string;
  /** What the decoder itself may hold. */
  decoderBytes: number;
  decoderFor(body: Buffer): Transform & Zlib;
}

/** "deflate" means zlib's format, but many senders leave out its header. */
const hasZlibHeader = ([first = 0, second = 0]: Buffer): boolean =>
  (first & 0x0f) === 8 && (first * 256 + second) % 31 === 0;

const ENCODINGS: Encoding[] = [
  { name: "gzip", decoderBytes: ZLIB_BYTES, decoderFor: () => createGunzip(OPTIONS) },
  {
    name: "deflate",
    decoderBytes: ZLIB_BYTES,
    decoderFor: (body) => (hasZlibHeader(body) ? createInflate : createInflateRaw)(OPTIONS),
  },
  { name: "br", decoderBytes: BROTLI_BYTES, decoderFor: () => createBrotliDecompress(OPTIONS) },
];

/** Undefined for a body that is as it seems. Throws for an encoding that we cannot undo. */
export function encodingOf({ headers }: IncomingMessage): Encoding | undefined {
  const given = headers["content-encoding"]?.toLowerCase();
  // Some senders put their charset here, and always could.
  if (!given || /^(identity|utf-?8)$/.test(given)) return undefined;
  const encoding = ENCODINGS.find(({ name }) => name === (given === "x-gzip" ? "gzip" : given));
  if (!encoding) throw fail.unknownEncoding();
  return encoding;
}

const damaged = (name: string): Failure =>
  fail.field("Content-Encoding", `The body is not ${name}, or is cut short or damaged`);

/**
 * Inflates on Node's thread pool, a chunk at a time, and stops at the first chunk that passes the limit or the budget.
 * The result takes the place of `body` in the request's allocation for its upload.
 */
export async function inflate(
  { memory, scheduler }: Context,
  { account, upload }: Admission,
  body: Buffer,
  { name, decoderBytes, decoderFor }: Encoding,
  limit: number,
): Promise<Buffer> {
  return memory.using(account, "writes", decoderBytes, async () => {
    const decoder = decoderFor(body).end(body);
    const chunks: Buffer[] = [];
    let size = 0;
    try {
      for await (const chunk of decoder) {
        size += chunk.length;
        if (size > limit) throw fail.tooLarge("request", `Inflates past the limit of ${limit} bytes for a request`);
        if (!upload.tryEnsure(body.length + size)) throw memory.refuse(account);
        chunks.push(chunk);
        if (scheduler.isDue) await scheduler.turn(account.key);
      }
    } catch (error) {
      throw error instanceof Failure ? error : damaged(name);
    }
    // A decoder passes over whatever follows the end of its data.
    if (decoder.bytesWritten < body.length) throw damaged(name);
    upload.resize(size);
    return Buffer.concat(chunks, size);
  });
}

/** The same for a body of any size, which is read no faster than the result is taken. */
export async function* inflateStream(
  pieces: AsyncGenerator<Buffer>,
  { name, decoderFor }: Encoding,
): AsyncGenerator<Buffer> {
  let start = Buffer.alloc(0);
  while (start.length < ZLIB_HEADER_BYTES) {
    const { done, value } = await pieces.next();
    if (done) break;
    start = Buffer.concat([start, value]);
  }
  if (start.length === 0) return;

  let [size, hasEnded] = [start.length, false];
  async function* input(): AsyncGenerator<Buffer> {
    yield start;
    for await (const piece of pieces) {
      size += piece.length;
      yield piece;
    }
    hasEnded = true;
  }
  const decoder = decoderFor(start);
  const source = Readable.from(input(), { objectMode: false }).on("error", (error) => decoder.destroy(error));
  try {
    yield* source.pipe(decoder);
    // A decoder ends with its data, which may be before it is known that nothing follows.
    if (!hasEnded)
      await finished(
        source
          .unpipe(decoder)
          .on("data", () => source.destroy(damaged(name)))
          .resume(),
      );
  } catch (error) {
    throw error instanceof Failure ? error : damaged(name);
  } finally {
    source.destroy();
  }
  if (decoder.bytesWritten < size) throw damaged(name);
}
