import { Failure, fail } from "../model/errors.ts";
import { type AppContext, type AppMiddleware, sendJson } from "./context.ts";
import { logFailure } from "./failures.ts";

/**
 * Answers for a handler that takes too long, not counting its upload or a wait that it was asked for. Each step of a
 * request has a deadline of its own, but on a slow store they add up. The handler is left to finish, unheard.
 */
export function keepDeadline(seconds: number): AppMiddleware {
  return async (ctx, next) => {
    const { req } = ctx;
    ctx.state.timeoutSeconds = seconds;
    // A body that has already arrived is taken whole, with no listener.
    const isUploading = (): boolean => req.listenerCount("data") > 0;
    const expire = (): void => {
      const { waitSeconds = 0 } = ctx.state;
      if (waitSeconds === Number.POSITIVE_INFINITY) return;
      ctx.state.waitSeconds = 0;
      if (waitSeconds > 0) timer = setTimeout(expire, waitSeconds * 1000);
      else if (!isUploading() && !ctx.headerSent && ctx.respond !== false) answerLate(ctx, seconds);
    };
    const restart = (): void => {
      if (isUploading()) timer.refresh();
    };
    let timer = setTimeout(expire, seconds * 1000);
    req.once("end", restart);
    try {
      await next();
    } finally {
      req.off("end", restart);
      clearTimeout(timer);
    }
  };
}

function answerLate(ctx: AppContext, seconds: number): void {
  const late = `The request took longer than the server's limit of ${seconds} seconds`;
  const isRead = ctx.method === "GET" || ctx.method === "HEAD";
  const failure = isRead
    ? fail.unavailable(late)
    : new Failure("uncertain", { storage: `${late}, and may or may not take effect` });
  logFailure(ctx, failure);
  if (isRead) ctx.set("Retry-After", "1");
  if (!ctx.req.complete) ctx.set("Connection", "close");
  if (ctx.state.sendFailure) ctx.state.sendFailure(failure);
  else sendJson(ctx, isRead ? 503 : 500, ctx.state.renderFailure(failure.faults));
  ctx.res.end(ctx.body);
}
