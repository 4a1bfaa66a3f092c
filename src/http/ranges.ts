import type { ByteRange } from "../core/blobs/blobs.ts";
import { fail } from "../model/errors.ts";
import type { AppContext } from "./context.ts";
import { warn } from "./warnings.ts";

const ONE_RANGE = /^bytes=\s*(\d*)-(\d*)$/i;

/**
 * The part of a body that a GET asks for, if it is not the whole, with the answer's status and headers set to match.
 * Call it once the answer has its ETag.
 */
export function answerRange(ctx: AppContext, size: number): ByteRange | undefined {
  ctx.set("Accept-Ranges", "bytes");
  const [header, condition] = [ctx.get("range"), ctx.get("if-range")];
  if (header === "" || (condition !== "" && condition !== ctx.response.get("etag"))) return undefined;
  const [, first = "", last = ""] = ONE_RANGE.exec(header) ?? [];
  if (first + last === "" || (last !== "" && Number(last) < Number(first))) {
    warn(ctx, "The header Range had no effect. It takes one range: bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT");
    return undefined;
  }
  const start = first === "" ? Math.max(0, size - Number(last)) : Number(first);
  const end = first === "" || last === "" ? size : Math.min(size, Number(last) + 1);
  if (start >= size) {
    ctx.set("Content-Range", `bytes */${size}`);
    throw fail.outOfRange(size);
  }
  ctx.status = 206;
  ctx.set("Content-Range", `bytes ${start}-${end - 1}/${size}`);
  return { start, end };
}
