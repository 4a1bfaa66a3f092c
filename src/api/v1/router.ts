import type Router from "@koa/router";
import { type RouteMiddleware, type Services, type State, sendJsonText } from "../../http/context.ts";
import { createGuards } from "../../http/guards.ts";
import { credentialsOf } from "./credentials.ts";
import { followedQueuesOf } from "./events.ts";
import { warningOfUnread } from "./ignored-input.ts";
import { openApiDocument } from "./openapi/document.ts";
import { wantsQueueCreated } from "./posting.ts";
import { methodAndPath, type Route, type RouteGroup } from "./route.ts";

const { may, mayReadAll, asApplication } = createGuards(credentialsOf);

function guardFor({ access, takesBytes, takesBlob }: Route): RouteMiddleware {
  const body = takesBlob ? "any message" : takesBytes ? "messages" : "parameters";
  if (access === "anyone") return (_ctx, next) => next();
  if (access === "list" || access === "mint") return asApplication(access, body);
  if (access === "read all") return mayReadAll(followedQueuesOf);
  if (access === "create") return asApplication("manage", body);
  if (access !== "post") return may(access, body);
  const [creating, owning] = [asApplication("post", body), may("post", body)];
  return (ctx, next) => (wantsQueueCreated(ctx) ? creating : owning)(ctx, next);
}

/** Sorts a fixed word before a parameter, so that only a word which is no route is taken for a list of ids. */
const shapeOf = (route: Route): string =>
  methodAndPath(route)[1].replace(/[^/]+/g, (part) => (part.startsWith(":") ? "1" : "0"));

/** Serves the routes, and their OpenAPI document. */
export function addV1Routes(
  groups: readonly RouteGroup[],
  routers: Record<"busy" | "other", Router<State, Services>>,
): void {
  const routes = groups.flatMap((group) => Object.values(group.routes));
  for (const route of routes.sort((a, b) => shapeOf(a).localeCompare(shapeOf(b)))) {
    const [method, path] = methodAndPath(route);
    // A probe of health is answered alike whatever it adds.
    const handler = route.access === "anyone" ? route.handler : warningOfUnread(route);
    routers[route.busy ? "busy" : "other"].register(path, [method], [guardFor(route), handler]);
  }

  let document: Buffer | undefined;
  routers.other.get("/openapi.json", (ctx) => {
    document ??= Buffer.from(JSON.stringify(openApiDocument(groups), null, 2));
    sendJsonText(ctx, 200, document);
  });
}
