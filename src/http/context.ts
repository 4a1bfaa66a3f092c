import type { Next, ParameterizedContext } from "koa";
import type { Core } from "../core/core.ts";
import type { Grant } from "../core/tenants/access.ts";
import type { Account } from "../core/tenants/accounts.ts";
import type { Caller } from "../core/tenants/caller.ts";
import type { Failure } from "../model/errors.ts";
import type { Application } from "../model/records.ts";
import { sumOf } from "../support/collections.ts";
import type { Admission } from "./admission.ts";
import type { Connections } from "./connections.ts";
import type { KeepAlives } from "./keep-alives.ts";
import type { Refusals } from "./refusals.ts";
import type { Stalls } from "./stalls.ts";
import type { Uploads } from "./uploads.ts";
import type { Waits } from "./waits.ts";

/** What every request can reach through its context. */
export interface Services {
  core: Core;
  connections: Connections;
  keepAlives: KeepAlives;
  refusals: Refusals;
  stalls: Stalls;
  uploads: Uploads;
  waits: Waits;
}

/** A body that is too large for a message, and has yet to be read. */
export interface LargeBody {
  bytes: AsyncIterable<Buffer>;
  size: number | undefined;
}

/** What the middleware in front of a handler leaves for it. */
export interface State {
  requestId: string;
  /** How the request's dialect words a failure. */
  renderFailure(faults: Readonly<Record<string, string>>): object;
  /** How long the handler has before the server answers for it. */
  timeoutSeconds: number;
  /** Set by a dialect whose failures are more than a JSON body, for an answer that is given in its place. */
  sendFailure?(failure: Failure): void;
  /** Set by a handler that was asked to wait, which puts off its deadline. Infinity does away with it. */
  waitSeconds?: number;
  /** What had no effect, by subject, for a dialect that tells of it. Undefined until there is something to tell. */
  warnings?: Map<string, string>;
  /** Set by a handler that returns with its answer still open, so that the middleware in between is not kept in memory. */
  streaming?: Promise<void>;
  /** Set once the caller is known, whether or not it is then admitted. */
  account?: Account;
  /** Set by `may`. */
  grant: Grant;
  /** Set by `mayReadAll`, which makes the first of them `grant`. */
  grants?: Grant[];
  /** Set by every guard, as are the three below. */
  application: Application;
  caller: Caller;
  admission: Admission;
  body: Buffer;
  /** Takes the place of `body`, on a route that can make a blob of it. */
  largeBody?: LargeBody;
  /** The body's fields, if they were too large for the handler to parse. */
  parameters?: Record<string, unknown> | undefined;
  /** Checks access again if the last check is no longer fresh. A handler that has waited calls it before it writes. */
  recheck(): Promise<void> | undefined;
}

export type AppContext = ParameterizedContext<State, Services>;
export type AppMiddleware = (ctx: AppContext, next: Next) => Promise<void>;

export type RouteContext = AppContext & { params: Record<string, string> };
export type RouteMiddleware = (ctx: RouteContext, next: Next) => Promise<void>;

/** A parameter that the route's path is known to have. */
export const pathParam = (ctx: RouteContext, name: string): string => ctx.params[name] ?? "";

/** Answers with JSON that is already written, whole or in pieces. */
export function sendJsonText(ctx: AppContext, status: number, json: string | Buffer | Buffer[]): void {
  ctx.status = status;
  const content = Array.isArray(json) && json.length === 1 ? json[0] : json;
  // Koa gives an array a type of its own, and looks one up for anything else unless it has been set.
  if (Array.isArray(content)) ctx.body = content;
  // JSON has no charset parameter, and some clients compare the type exactly.
  ctx.set("Content-Type", "application/json");
  if (Array.isArray(content)) ctx.set("Content-Length", String(sumOf(content, (piece) => piece.length)));
  else ctx.body = content;
}

export function sendJson(ctx: AppContext, status: number, value: object): void {
  sendJsonText(ctx, status, JSON.stringify(value));
}
