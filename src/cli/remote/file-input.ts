import { createReadStream } from "node:fs";
import { PassThrough, type Readable } from "node:stream";
import { messageOf } from "../../client/errors.ts";
import { CommandError, EXIT } from "./errors.ts";

/** A file's bytes, or with `-` those of standard input. */
export async function* openInput(path: string, stopping?: AbortSignal): AsyncGenerator<Buffer> {
  try {
    const input: Readable = path === "-" ? process.stdin : createReadStream(path, { highWaterMark: 1024 * 1024 });
    // Destroying a file's stream would wait for a read, which a named pipe may never finish.
    const chunks = input.pipe(new PassThrough({ signal: stopping }));
    input.on("error", (error) => chunks.destroy(error));
    yield* chunks.on("close", () => input.destroy());
  } catch (error) {
    stopping?.throwIfAborted();
    throw new CommandError(
      EXIT.usage,
      `Cannot read ${path}: ${messageOf(error)}`,
      "Check the path and its permissions.",
    );
  }
}
