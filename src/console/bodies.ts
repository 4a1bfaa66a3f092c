// Bodies as text. The worker library gzips a large job, and an operator should not have to care.

import { gzip, isGzip } from "../client/bytes.ts";
import type { ListedJob, Message } from "../client/index.ts";

/** A browser inflates all that it is given at once, and a kilobyte can stand for a megabyte. */
const INFLATE_BYTES = 1024;
const SEARCHED_CHARACTERS = 4_000_000;

type Body = Message["body"];

export interface BodyText {
  text: string;
  isCut: boolean;
}

function inSlices(bytes: Uint8Array): ReadableStream<BufferSource> {
  let start = 0;
  return new ReadableStream({
    pull(output) {
      output.enqueue(bytes.slice(start, start + INFLATE_BYTES));
      start += INFLATE_BYTES;
      if (start >= bytes.length) output.close();
    },
  });
}

/** Stops soon after `enough` characters. Undefined if the bytes are not gzipped UTF-8. */
async function inflate(bytes: Uint8Array, enough: number): Promise<string | undefined> {
  if (!isGzip(bytes)) return undefined;
  const decoder = new TextDecoderStream("utf-8", { fatal: true, ignoreBOM: true });
  const reader = inSlices(bytes).pipeThrough(new DecompressionStream("gzip")).pipeThrough(decoder).getReader();
  try {
    let text = "";
    while (text.length <= enough) {
      const { done, value } = await reader.read();
      if (done) return text;
      text += value;
    }
    await reader.cancel();
    return text;
  } catch {
    return undefined;
  }
}

/** The start of a body, or undefined if it is binary. */
export async function textOf(body: Body, maxCharacters: number): Promise<BodyText | undefined> {
  const text = typeof body === "string" ? body : await inflate(body, maxCharacters);
  if (text === undefined) return undefined;
  return { text: text.slice(0, maxCharacters).toWellFormed(), isCut: text.length > maxCharacters };
}

/** The same for a message, which has none to hand if its body is a blob. */
export const textIn = async (message: Message, maxCharacters: number): Promise<BodyText | undefined> =>
  message.blob ? undefined : textOf(message.body, maxCharacters);

/** New text in the form of the body that it replaces, so that the content type stays true. */
export const encodeLike = async (body: Body, text: string): Promise<Body> =>
  typeof body === "string" ? text : await gzip(text);

/** Python and PHP write each letter of JSON that is not ASCII as an escape. */
const unescaped = (text: string): string =>
  text.replace(/\\u([\da-fA-F]{4})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));

/** Whether the words are a job's id, or are in its body, keys, metadata, error or result, in any case. */
export async function mentions(
  job: Pick<ListedJob, "id" | "partition"> & Partial<ListedJob>,
  words: string,
): Promise<boolean> {
  const { blob, workKey, debounceKey, metadata = {}, deadLetter }: Partial<Message> = job.message ?? {};
  const wanted = words.toLowerCase();
  if ([job.id, `${job.partition}:${job.id}`, deadLetter?.messageId, blob?.id].includes(wanted.replaceAll("-", "")))
    return true;
  const places = [
    job.lastError ?? deadLetter?.error,
    workKey,
    debounceKey,
    ...Object.entries(metadata).map(([key, value]) => `${key}=${value}`),
    JSON.stringify(job.result ?? undefined),
    job.message && (await textIn(job.message, SEARCHED_CHARACTERS))?.text,
  ];
  const has = (text: string): boolean => text.toLowerCase().includes(wanted);
  return places.some((text) => text && (has(text) || (text.includes("\\u") && has(unescaped(text)))));
}

export const messageMentions = (message: Message, words: string): Promise<boolean> =>
  mentions({ id: message.id, partition: message.partition, message }, words);
