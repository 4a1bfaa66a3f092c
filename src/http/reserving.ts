import type { Reserved, ReserveRequest } from "../core/work/reserve.ts";
import type { AppContext } from "./context.ts";

/** Reserves for a request, in any dialect. If its answer is cut off, the messages are given back. */
export async function reserveFor(
  ctx: AppContext,
  group: string,
  request: ReserveRequest & { sendsBlobs?: boolean | undefined },
  waitSeconds: number,
): Promise<Reserved[]> {
  const { work } = ctx.core;
  const { grant, admission } = ctx.state;
  // Messages that are deleted as they are taken would be lost if the deadline answered first.
  ctx.state.waitSeconds = request.delete ? Number.POSITIVE_INFINITY : waitSeconds;
  const reserved = await ctx.waits.run(ctx, waitSeconds > 0, (signal) =>
    work.reserve(grant, group, request, waitSeconds, signal, admission.answer),
  );
  admission.handover = work.handoverOf(grant.queue, reserved, request);
  if (request.delete && !request.sendsBlobs) await keepBlobs(ctx, reserved);
  return reserved;
}

/** The caller has yet to fetch them, and has as long for that as a reservation would have given it. */
async function keepBlobs({ core, state }: AppContext, reserved: readonly Reserved[]): Promise<void> {
  const blobs = reserved.flatMap(({ message }) => message.handling()?.blob ?? []);
  if (blobs.length === 0) return;
  try {
    await core.blobReferences.keep(state.grant.queue, blobs, Math.max(...reserved.map(({ until }) => until)));
  } catch (error) {
    // Otherwise sending the failure would confirm the handover.
    const { handover } = state.admission;
    state.admission.handover = undefined;
    await handover?.cancel();
    throw error;
  }
}
