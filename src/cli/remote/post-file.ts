// `post --file`, for a file of any size.

import { stat } from "node:fs/promises";
import { hasCode } from "../../client/errors.ts";
import type { Posted, PostOptions, Queue } from "../../client/index.ts";
import { formatSize } from "../../support/units.ts";
import { openInput } from "./file-input.ts";
import { warnUnlessJson } from "./json-input.ts";
import { Progress } from "./progress.ts";

/** A file up to this size is read whole, so that it can be checked, and sent again even if it came from a pipe. */
const WHOLE_BYTES = 1024 * 1024;

export async function postFile(queue: Queue, path: string, options: PostOptions): Promise<Posted> {
  const input = openInput(path);
  const start: Buffer[] = [];
  for (let size = 0; size <= WHOLE_BYTES; ) {
    const { done, value } = await input.next();
    if (done) return postWhole(queue, Buffer.concat(start), options);
    start.push(value);
    size += value.length;
  }

  const stats = path === "-" ? undefined : await stat(path);
  const size = stats?.isFile() ? stats.size : undefined;
  async function* piped(): AsyncGenerator<Buffer> {
    yield* start;
    yield* input;
  }
  if (size !== undefined) await input.return(undefined);
  const progress = new Progress();
  const onProgress = (sent: number): void => progress.show(`Sent ${amountOf(sent, size)}…`);
  try {
    return await queue.upload(size === undefined ? piped() : () => openInput(path), { ...options, size, onProgress });
  } finally {
    progress.clear();
  }
}

export const amountOf = (bytes: number, total: number | undefined): string =>
  formatSize(bytes) + (total ? ` of ${formatSize(total)} (${Math.floor((100 * bytes) / total)}%)` : "");

async function postWhole(queue: Queue, body: Buffer, options: PostOptions): Promise<Posted> {
  warnUnlessJson(body, options.contentType);
  try {
    return await queue.post(body, options);
  } catch (error) {
    // This server makes blobs of smaller bodies than most do.
    if (hasCode(error, "too_large") && !error.maybeApplied) return queue.upload(body, options);
    throw error;
  }
}
