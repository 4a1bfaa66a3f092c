// Messages whose bodies are blobs: naming one in a post, and sending its bytes.

import { withBlob } from "../../core/blobs/blobs.ts";
import type { NewMessage } from "../../core/post/drafts.ts";
import { sendBlob } from "../../http/blob-answers.ts";
import { pathParam, type RouteContext } from "../../http/context.ts";
import { answerRange } from "../../http/ranges.ts";
import { setWarningHeaders } from "../../http/warnings.ts";
import { BLOB_ID, type BlobRef } from "../../model/blob.ts";
import { Failure, type FieldNamer, fail } from "../../model/errors.ts";
import { mapConcurrently } from "../../support/collections.ts";
import { isUnchanged, setBytesHeaders } from "./present.ts";

const LOOKUPS_AT_ONCE = 16;

/** A message as a post gives it. With a `blobId`, its body is yet to be found. */
export type GivenMessage = NewMessage & { blobId?: string | undefined };

export const namesBlob = ({ blobId }: GivenMessage): boolean => blobId !== undefined;

/** Gives each message the blob that it names. */
export async function withNamedBlobs(
  { core, state }: RouteContext,
  messages: readonly GivenMessage[],
  fieldName: FieldNamer,
): Promise<NewMessage[]> {
  const ids = [...new Set(messages.flatMap(({ blobId }) => blobId ?? []))];
  const find = async (id: string) => [id, await core.blobs.find(state.caller, state.application.name, id)] as const;
  const blobs = new Map(await mapConcurrently(ids, LOOKUPS_AT_ONCE, find));
  const faults: Record<string, string> = {};
  const found = messages.map(({ blobId, ...message }, index) => {
    const blob = blobId === undefined ? undefined : blobs.get(blobId);
    if (blobId !== undefined && !blob) {
      faults[fieldName(index, "blob_id")] = "No queue that these credentials may read or consume has such a blob";
    }
    return blob ? withBlob(message, blob) : message;
  });
  if (Object.keys(faults).length > 0) throw new Failure("invalid", faults);
  return found;
}

/** Answers a GET, whose headers may ask for a part of the blob or for none. */
export async function sendRequestedBytes(ctx: RouteContext, blob: BlobRef): Promise<void> {
  ctx.status = 200;
  const range = isUnchanged(ctx, `"${blob.sha256}"`) ? "none" : answerRange(ctx, blob.size);
  setWarningHeaders(ctx);
  if (range !== "none") await sendBlob(ctx, blob, range);
}

export async function getBlob(ctx: RouteContext): Promise<void> {
  const id = pathParam(ctx, "blob");
  if (!BLOB_ID.test(id)) throw fail.unknownBlob();
  const blob = await ctx.core.blobs.inQueue(ctx.state.grant.queue, id);
  setBytesHeaders(ctx, "application/octet-stream");
  await sendRequestedBytes(ctx, blob);
}
