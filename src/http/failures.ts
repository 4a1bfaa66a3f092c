import { UNIDENTIFIED } from "../core/tenants/accounts.ts";
import { Failure, type FailureKind } from "../model/errors.ts";
import { type AppContext, type AppMiddleware, sendJson } from "./context.ts";
import { pauseIfDue } from "./uploads.ts";

const STATUS_OF: Record<FailureKind, number> = {
  invalid: 400,
  unauthenticated: 401,
  denied: 403,
  "not-found": 404,
  "too-slow": 408,
  precondition: 412,
  "too-large": 413,
  unsupported: 415,
  "out-of-range": 416,
  throttled: 429,
  uncertain: 500,
  damaged: 500,
  unavailable: 503,
};

/** How long the rest of a refused upload is let in and thrown away. */
const DISCARD_MS = 2000;

const MESSAGE_HEADERS = ["ETag", "X-Message-Id", "X-Partition", "X-Timestamp", "X-Custom-Data", "X-Blob-Id"];

/** Gives the body that a dialect answers a failure with. */
export type FailureRenderer = (faults: Failure["faults"], cause?: { failure: Failure; ctx: AppContext }) => object;

/** The one place where errors become answers. */
export function answerFailures(render: FailureRenderer): AppMiddleware {
  return async (ctx, next) => {
    ctx.state.renderFailure = render;
    try {
      await next();
    } catch (error) {
      const expected = error instanceof Failure;
      const status = expected ? STATUS_OF[error.kind] : 500;
      if (status >= 500) logFailure(ctx, error);
      if (ctx.headerSent) return void ctx.res.destroy();
      // The handler may have finished an answer that the guard then withheld.
      for (const header of MESSAGE_HEADERS) ctx.remove(header);
      if (status !== 416) ctx.remove("Content-Range");
      ctx.set("Cache-Control", "no-store");
      if (status === 429 || status === 503) ctx.set("Retry-After", "1");
      discardUpload(ctx);
      const internal = { InternalError: `Something went wrong; the server's log has request ${ctx.state.requestId}` };
      sendJson(ctx, status, expected ? render(error.faults, { failure: error, ctx }) : render(internal));
      const { account } = ctx.state;
      if (status === 429 || !account) await ctx.refusals.pace(account ?? UNIDENTIFIED, ctx.req);
    }
  };
}

/** The query may hold a key or a token, and so may a path whose `?` was mistyped or percent-encoded. */
export const pathToLog = ({ path }: AppContext): string => path.replace(/(?<=(access_token|oauth)(=|%3d)).+/i, "...");

export function logFailure(ctx: AppContext, err: unknown): void {
  ctx.core.logger.error(
    { err, requestId: ctx.state.requestId, method: ctx.method, path: pathToLog(ctx) },
    "Request failed",
  );
}

/** Closing on a sender at once could reset the connection before it reads the answer, and never closing is unbounded. */
export function discardUpload({ req, core: { scheduler } }: AppContext): void {
  if (req.complete) return;
  req.resume().on("data", () => pauseIfDue(req, scheduler, UNIDENTIFIED));
  setTimeout(() => req.complete || req.destroy(), DISCARD_MS).unref();
}
