import { UNIDENTIFIED } from "../../core/tenants/accounts.ts";
import { accountForAnswer } from "../../http/answers.ts";
import type { AppContext } from "../../http/context.ts";
import { discardUpload, logFailure } from "../../http/failures.ts";
import { ACTIONS, ROOT_ACTIONS } from "./actions.ts";
import { admit } from "./admission.ts";
import { echo, SqsError, sqsErrorOf } from "./errors.ts";
import { pairsOf } from "./form.ts";
import { protocolOf } from "./protocols.ts";

/** SQS is served at `/` and at each queue's URL, so its requests are told by their marks and not by their paths. */
export function isSqsRequest({ method, req: { headers }, path, querystring }: AppContext): boolean {
  if (method !== "POST" && method !== "GET") return false;
  if (headers["x-amz-target"] !== undefined || headers.authorization?.startsWith("AWS4-")) return true;
  if (/(?:^|&)(?:Action|X-Amz-Algorithm)=/.test(querystring)) return true;
  return method === "POST" && path === "/" && headers["content-type"]?.includes("x-www-form-urlencoded") === true;
}

export async function serveSqs(ctx: AppContext): Promise<void> {
  const { core, state } = ctx;
  const protocol = protocolOf(ctx);
  let mayBeReceive = true;
  const refuse = (thrown: unknown): SqsError => {
    const error = sqsErrorOf(thrown, state.requestId);
    // SDKs retry either status, but a Celery worker stops at any 4xx that answers a receive.
    protocol.refuse(ctx, error, mayBeReceive && error.type === "RequestThrottled" ? 503 : error.status);
    return error;
  };
  state.sendFailure = refuse;

  try {
    const query = pairsOf(ctx.querystring);
    const { credentials, region, body } = await admit(ctx, query);
    const { action, members } = protocol.read(ctx, query, body);
    if (action === undefined) throw new SqsError("UnknownOperationException", "The request names no action.");
    mayBeReceive = action === "ReceiveMessage";
    const handler = ACTIONS.get(action);
    if (!handler || (ROOT_ACTIONS.has(action) && ctx.path !== "/")) {
      throw new SqsError("InvalidAction", `The action ${echo(action)} is not valid for this endpoint.`);
    }
    core.quotas.admitRequest(state.application, state.admission.account);
    Object.assign(ctx, { routerPath: `sqs:${action}` });
    const result = await handler({ ctx, core, members, credentials, application: state.application.name, region });
    if (ctx.headerSent) return;
    protocol.answer(ctx, action, result);
    accountForAnswer(ctx);
  } catch (thrown) {
    if (ctx.headerSent) return logFailure(ctx, thrown);
    discardUpload(ctx);
    const { status } = refuse(thrown);
    if (status >= 500) logFailure(ctx, thrown);
    if (status === 429 || !state.account) await ctx.refusals.pace(state.account ?? UNIDENTIFIED, ctx.req);
  }
}
