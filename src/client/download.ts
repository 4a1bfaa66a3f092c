import { foreignAnswer, noAnswer } from "./answers.ts";
import type { Endpoint } from "./endpoint.ts";
import type { BlobInfo, Message } from "./message.ts";
import { within } from "./timing.ts";
import type { CallOptions } from "./types.ts";
import { pathPart } from "./wire.ts";

/** As in `slice`: from `start` up to `end`, which is not included. */
export interface DownloadOptions extends CallOptions {
  start?: number;
  end?: number;
}

/** A download is given up once this many answers in a row have broken off before their first byte. */
const MAX_EMPTY_ANSWERS = 3;

/** Goes on from where it was when a connection breaks, on whichever server answers. */
async function* piecesOf(
  { transport, path }: Endpoint,
  { id }: BlobInfo,
  [start, end]: [number, number],
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  const { timeoutSeconds } = transport;
  const onTimeout = (): Error => new Error(`nothing arrived for ${timeoutSeconds} s`);
  for (let at = start, emptyAnswers = 0; at < end; ) {
    const range = `${at}-${end - 1}`;
    const call = { path: `${path}/blobs/${pathPart("blob", id)}`, headers: { range: `bytes=${range}` }, signal };
    const [reader, server] = await transport.send({ method: "GET", ...call }, async (response, server) => {
      const isRight = response.headers.get("content-range")?.startsWith(`bytes ${range}/`);
      if (response.body && isRight) return [response.body.getReader(), server] as const;
      await response.body?.cancel();
      throw foreignAnswer(response, server);
    });
    emptyAnswers++;
    try {
      while (at < end) {
        const { value } = await within(timeoutSeconds, reader.read(), onTimeout, signal);
        if (!value) throw new Error("the answer was cut short");
        [at, emptyAnswers] = [at + value.length, 0];
        yield value;
      }
    } catch (error) {
      signal?.throwIfAborted();
      if (emptyAnswers >= MAX_EMPTY_ANSWERS) throw noAnswer(server, error);
    } finally {
      reader.cancel().catch(() => {});
    }
  }
}

/** Nothing is fetched until the stream is read. */
export function download(endpoint: Endpoint, message: Message, options: DownloadOptions): ReadableStream<Uint8Array> {
  const { start = 0, end = Infinity, signal } = options;
  for (const [name, value] of Object.entries({ start, end })) {
    if (value === Infinity || (Number.isInteger(value) && value >= 0)) continue;
    throw new RangeError(`${name} must be a whole number of at least 0, not ${value}`);
  }
  const { blob } = message;
  const pieces = blob
    ? piecesOf(endpoint, blob, [start, Math.min(end, blob.size)], signal)
    : [message.bytes().subarray(start, end)].values();
  return new ReadableStream(
    {
      async pull(output) {
        const { done, value } = await pieces.next();
        if (done) output.close();
        else output.enqueue(value);
      },
      cancel: async () => void (await pieces.return?.(undefined)),
    },
    { highWaterMark: 0 },
  );
}
