import { type Cursor, cursorEncoder, joinCursors } from "../../core/read/cursor.ts";
import type { Source, StreamAnswer } from "../../core/read/following.ts";
import type { ReadRequest } from "../../core/read/reading.ts";
import { writeAll } from "../../http/answers.ts";
import type { RouteContext } from "../../http/context.ts";
import { logFailure } from "../../http/failures.ts";
import { setWarningHeaders } from "../../http/warnings.ts";
import { Failure, fail } from "../../model/errors.ts";
import { chunksByWeight, itemAt, sumOf } from "../../support/collections.ts";
import { queryOf, warnOfMissingPartitions } from "./params.ts";
import { readRequestOf, warnOfPartitions } from "./reading.ts";
import { followedQueues, rangeRead } from "./schemas.ts";

const RECONNECT_MS = 1000;
/** This little may wait for a socket unwatched, as part of what a stream costs. */
const UNWATCHED_BYTES = 2048;
/** A larger message is sent from the bytes that all its listeners share. */
const MAX_COPIED_BYTES = 16 * 1024;
const EVENT_END = Buffer.from("\n\n");
/** Every event carries a cursor, which grows with the partitions. This bounds the positions written at once. */
const POSITIONS_PER_READ = 4000;

const lengthOf = ({ length }: Buffer): number => length;
const asOne = (parts: Buffer[]): Buffer => (parts.length === 1 ? itemAt(parts, 0) : Buffer.concat(parts));

/** Takes over the response. `id` is where a browser would resume if it had no event. */
export function beginEventStream(ctx: RouteContext, id?: string): void {
  const { res: response, keepAlives } = ctx;
  ctx.respond = false;
  setWarningHeaders(ctx);
  response.writeHead(200, { "Content-Type": "text/event-stream", "X-Accel-Buffering": "no" });
  // Node keeps the header's text for good, in dozens of pieces unless it is sent by itself.
  response.flushHeaders();
  // An id without data moves a browser's Last-Event-ID and raises no event.
  response.write(`retry: ${RECONNECT_MS}\n${id === undefined ? "" : `id: ${id}\n`}\n`);
  keepAlives.add(response);
}

export function endEventStream({ res: response, keepAlives }: RouteContext, reason?: string): void {
  keepAlives.delete(response);
  response.end(reason && `: ${reason}\n\n`);
}

/** Writes Server-Sent Events whose ids are cursors. */
class EventStream {
  private readonly encoders: ((cursor: Cursor) => string)[];
  /** How far each queue has been sent. */
  private readonly cursors: string[];

  constructor(
    private readonly ctx: RouteContext,
    sources: readonly Source[],
  ) {
    this.encoders = sources.map(({ grant }) => cursorEncoder(grant.queue));
    this.cursors = sources.map(({ start }, index) => itemAt(this.encoders, index)(start));
    beginEventStream(ctx, joinCursors(this.cursors));
  }

  /**
   * Sends the next answer, and resolves once the socket has taken it. False when there are no more. A listener that is
   * cut off for taking nothing resumes from its last event if it comes back.
   */
  async relay(answers: AsyncIterator<StreamAnswer>, signal: AbortSignal): Promise<boolean> {
    const next = await answers.next();
    if (next.done) return false;
    const { ctx } = this;
    const { scheduler } = ctx.core;
    if (scheduler.isDue) await scheduler.turn(ctx.state.grant.account.key);
    const parts = this.eventsOf(next.value);
    if (parts.length === 0) return true;
    const pieces = chunksByWeight(parts, MAX_COPIED_BYTES, lengthOf).map(asOne);
    if (sumOf(pieces, lengthOf) + ctx.res.writableLength < UNWATCHED_BYTES) {
      ctx.res.write(pieces[0]);
      return true;
    }

    const cutOff = (): void => void ctx.res.destroy();
    signal.addEventListener("abort", cutOff);
    // A comment between two pieces would land inside an event.
    ctx.keepAlives.delete(ctx.res);
    try {
      return await writeAll(ctx, pieces);
    } finally {
      ctx.keepAlives.add(ctx.res);
      signal.removeEventListener("abort", cutOff);
    }
  }

  private eventsOf({ messages, start, end, source }: StreamAnswer): Buffer[] {
    const { cursors } = this;
    const index = source ?? 0;
    const encode = itemAt(this.encoders, index);
    const named = source === undefined ? undefined : this.ctx.state.grants?.[source]?.queue.name;
    const opening = named === undefined ? "{" : `{"queue":${JSON.stringify(named)},`;
    const cursor = { all: start.all, positions: new Map(start.positions) };
    const parts: Buffer[] = [];
    for (const message of messages) {
      cursor.positions.set(message.partition, message.id);
      cursors[index] = encode(cursor);
      parts.push(Buffer.from(`id: ${joinCursors(cursors)}\ndata: ${opening}`), message.json.subarray(1), EVENT_END);
    }
    const ending = encode(end);
    if (ending === cursors[index]) return parts;
    cursors[index] = ending;
    return [...parts, Buffer.from(`id: ${joinCursors(cursors)}\n\n`)];
  }
}

function streamRequestOf(ctx: RouteContext): ReadRequest {
  const query = readRequestOf(queryOf(ctx, rangeRead));
  if (query.descending) throw fail.field("order", "A stream can only be ascending");
  return { ...query, cursor: ctx.get("last-event-id") || query.cursor };
}

/** Returns once the stream is open. */
async function serve(
  ctx: RouteContext,
  sources: readonly Source[],
  request: ReadRequest,
  follow: (request: ReadRequest, signal: AbortSignal) => AsyncGenerator<StreamAnswer>,
): Promise<void> {
  const positions = sumOf(sources, ({ start }) => start.positions.size);
  const limit = Math.max(1, Math.min(request.limit, Math.floor(POSITIONS_PER_READ / positions)));
  const streaming = ctx.waits.run(ctx, true, async (signal) => {
    const stream = new EventStream(ctx, sources);
    const answers = follow({ ...request, limit }, signal);
    try {
      while (ctx.method !== "HEAD" && (await stream.relay(answers, signal)));
      endEventStream(ctx);
    } catch (error) {
      if (!(error instanceof Failure)) logFailure(ctx, error);
      endEventStream(ctx, error instanceof Failure ? error.message : undefined);
    } finally {
      await answers.return(undefined);
    }
  });
  const wasRefused = ctx.respond !== false;
  if (wasRefused) await streaming;
  else ctx.state.streaming = streaming;
}

export async function streamEvents(ctx: RouteContext): Promise<void> {
  const { grant, admission } = ctx.state;
  const request = streamRequestOf(ctx);
  warnOfPartitions(ctx, request);
  const start = await ctx.core.reading.startOf(grant.queue, request);
  await serve(ctx, [{ grant, start }], request, (paced, signal) =>
    ctx.core.following.follow(grant, start, paced, signal, admission.answer),
  );
}

export const followedQueuesOf = (ctx: RouteContext): string[] => [...new Set(queryOf(ctx, followedQueues).queues)];

export async function streamQueues(ctx: RouteContext): Promise<void> {
  const { grants = [], admission } = ctx.state;
  const request = streamRequestOf(ctx);
  warnOfMissingPartitions(ctx, request.partitions);
  const sources = await ctx.core.following.sourcesOf(grants, request);
  await serve(ctx, sources, request, (paced, signal) =>
    ctx.core.following.followAll(sources, paced, signal, admission.answer),
  );
}
