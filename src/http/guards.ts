import type { Next } from "koa";
import { HEAP_BYTES_PER_CHARACTER } from "../core/memory.ts";
import { type Credentials, type Grant, isStale } from "../core/tenants/access.ts";
import { type Account, accountFor, UNIDENTIFIED } from "../core/tenants/accounts.ts";
import type { ApplicationRight, Right } from "../core/tenants/rights.ts";
import { itemAt } from "../support/collections.ts";
import { Admission, ORDINARY_REQUEST_BYTES, requestBytesOf } from "./admission.ts";
import { accountForAnswer } from "./answers.ts";
import { type AppContext, pathParam, type RouteContext, type RouteMiddleware } from "./context.ts";
import { ONE_STEP_BYTES, readLargeParameters } from "./parameters.ts";
import { mayBeBlob, receiveAnyBody } from "./streamed-body.ts";
import { hasBody, NO_BODY, SMALL_BODY_BYTES } from "./uploads.ts";

/** What a route's body holds. "any message" is one message, which may be large enough to make a blob. */
export type BodyKind = "parameters" | "messages" | "any message";

export interface Guards {
  /** Admits callers who have a right on the queue in the path, then reads the body. */
  may(right: Right, body?: BodyKind): RouteMiddleware;
  /** Admits callers who may read each of one or more queues. */
  mayReadAll(namesOf: (ctx: RouteContext) => string[]): RouteMiddleware;
  /** Admits the application in the path, to the queue in the path if there is one, then reads the body. */
  asApplication(right: ApplicationRight, body?: BodyKind): RouteMiddleware;
}

/** Who a request was let in as, and how to check that again. */
interface Pass {
  account: Account;
  renew(): Promise<unknown>;
}

/** The guards of a dialect, given how it carries credentials. */
export function createGuards(credentialsOf: (ctx: RouteContext) => Credentials): Guards {
  return {
    may: (right, body) =>
      guard(body, async (ctx) => {
        const { state } = ctx;
        const [application, queue] = [pathParam(ctx, "application"), pathParam(ctx, "queue")];
        state.grant = await ctx.core.access.toQueue(credentialsOf(ctx), application, queue, right);
        state.application = state.grant.application;
        state.caller = state.grant.caller;
        const renew = async (): Promise<void> => {
          state.grant = await state.grant.renew();
        };
        return { account: state.grant.account, renew };
      }),

    mayReadAll: (namesOf) =>
      guard(undefined, async (ctx) => {
        const { state } = ctx;
        const hold = (grants: Grant[]): void => {
          state.grants = grants;
          state.grant = itemAt(grants, 0);
          state.application = state.grant.application;
          state.caller = state.grant.caller;
        };
        const grants = await ctx.core.access.toQueues(
          credentialsOf(ctx),
          pathParam(ctx, "application"),
          namesOf(ctx),
          "read",
        );
        hold(grants);
        const renew = async (): Promise<void> => hold(await Promise.all(grants.map((grant) => grant.renew())));
        return { account: state.grant.account, renew };
      }),

    asApplication: (right, body) =>
      guard(body, async (ctx) => {
        const name = pathParam(ctx, "application");
        const renew = async (): Promise<void> => {
          const admitted = await ctx.core.access.toApplication(credentialsOf(ctx), name, right, ctx.params.queue);
          ctx.state.application = admitted.application;
          ctx.state.caller = admitted.caller;
        };
        await renew();
        return { account: accountFor(name, "owner"), renew };
      }),
  };
}

function guard(body: BodyKind | undefined, authorise: (ctx: RouteContext) => Promise<Pass>): RouteMiddleware {
  return async (ctx: RouteContext, next: Next) => {
    const { core, state, req } = ctx;
    const { memory, scheduler } = core;
    const { account, renew } = await whileUnidentified(ctx, authorise);
    let checkedAt = performance.now();
    const markFresh = (): void => {
      checkedAt = performance.now();
    };
    state.recheck = () => (isStale(checkedAt) ? renew().then(markFresh) : undefined);
    state.account = account;
    core.quotas.admitRequest(state.application, account);
    state.admission = new Admission(account, req, memory, ctx.connections);

    const isRead = ctx.method === "GET" || ctx.method === "HEAD";
    state.body = NO_BODY;
    if (body === "any message" && hasBody(req) && mayBeBlob(req, core.limits)) await receiveAnyBody(ctx);
    else if (!isRead && hasBody(req)) {
      state.body = await ctx.uploads.read(req, state.admission);
      const { length } = state.body;
      if (length > SMALL_BODY_BYTES) await state.admission.parsed.ensure(length * HEAP_BYTES_PER_CHARACTER);
      if (length > ONE_STEP_BYTES && (body ?? "parameters") === "parameters")
        state.parameters = await readLargeParameters(ctx);
    }
    if (scheduler.isDue) await scheduler.turn(account.key);
    // The caller may have lost its access while it sent the body, or waited.
    if (isStale(checkedAt)) {
      await state.recheck();
      if (scheduler.isDue) await scheduler.turn(account.key);
    }

    await next();
    if (ctx.respond === false) return;
    // A read that had to wait may have found what was posted after the caller lost its access.
    if (isRead) await state.recheck();
    accountForAnswer(ctx);
  };
}

/** Checking credentials can wait on the store, and until then only large headers are counted, in one account for all. */
export function whileUnidentified<Context extends AppContext, T>(
  ctx: Context,
  authorise: (ctx: Context) => Promise<T>,
): Promise<T> {
  const bytes = requestBytesOf(ctx.req);
  if (bytes <= ORDINARY_REQUEST_BYTES) return authorise(ctx);
  const { memory, scheduler } = ctx.core;
  const allocation = memory.allocate(UNIDENTIFIED, "requests");
  if (!allocation.tryEnsure(bytes)) throw memory.refuse(UNIDENTIFIED);
  return scheduler.run(UNIDENTIFIED.key, () => authorise(ctx)).finally(() => allocation.free());
}
