import cors from "@koa/cors";
import Router from "@koa/router";
import Koa from "koa";
import { addIronMqRoutes } from "../api/ironmq/routes.ts";
import { isSqsRequest, serveSqs } from "../api/sqs/endpoint.ts";
import { renderFailure } from "../api/v1/present.ts";
import { addV1Routes } from "../api/v1/router.ts";
import { V1_ROUTES } from "../api/v1/routes.ts";
import { sendAnswers } from "../http/answers.ts";
import type { AppContext, Services, State } from "../http/context.ts";
import { keepDeadline } from "../http/deadline.ts";
import { answerFailures } from "../http/failures.ts";
import { observeRequests, type RequestObservation } from "../http/observe.ts";
import { fail } from "../model/errors.ts";
import { addConsoleRoutes } from "./console.ts";
import { healthRoutes } from "./health.ts";

/** Credentials travel in headers and never in cookies, so a page of any origin can do only what its own allow. */
const allowAnyOrigin = cors({
  origin: "*",
  maxAge: 86_400,
  allowMethods: ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"],
  exposeHeaders: ["*"],
});

/** `sendAnswers` ends every response itself. Koa's own watch on one would only cost each stream 2 kB. */
class App extends Koa<State, Services> {
  handleRequest(ctx: AppContext, run: (ctx: AppContext) => Promise<void>): Promise<void> {
    ctx.res.statusCode = 404;
    return run(ctx).catch((error: Error) => ctx.onerror(error));
  }
}

export function createApp(
  services: Services,
  requestTimeoutSeconds: number,
  report?: (observation: RequestObservation) => void,
): Koa<State, Services> {
  const busy = new Router<State, Services>({ sensitive: true });
  const other = new Router<State, Services>({ sensitive: true });
  addV1Routes([...V1_ROUTES, healthRoutes()], { busy, other });
  addIronMqRoutes(other);
  addConsoleRoutes(other);

  const app = new App();
  Object.assign(app.context, services);
  // Failures are answered and logged below. What is left for Koa to report is clients that hang up.
  app.on("error", (err: unknown) => services.core.logger.debug({ err }, "Connection failed"));
  app.use(sendAnswers);
  app.use(observeRequests(report));
  app.use((ctx, next) => (ctx.req.headers.origin === undefined ? next() : allowAnyOrigin(ctx, next)));
  app.use(answerFailures(renderFailure));
  app.use(keepDeadline(requestTimeoutSeconds));
  app.use(busy.routes());
  app.use(other.routes());
  // Last, so that it costs the other dialects nothing.
  app.use((ctx) => {
    if (isSqsRequest(ctx)) return serveSqs(ctx);
    throw fail.unknownPath();
  });
  return app;
}
