// SQS has two protocols, and each request chooses its own: JSON if it has an X-Amz-Target header, and otherwise Query.

import type { AppContext } from "../../http/context.ts";
import { parseJsonObject, textOf } from "../../http/json.ts";
import type { SqsError } from "./errors.ts";
import { membersOf, type Pair, pairsOf } from "./form.ts";
import { Members } from "./members.ts";
import { errorJson, resultJson } from "./query-json.ts";
import { errorXml, resultXml } from "./xml.ts";

export interface Protocol {
  read(ctx: AppContext, query: readonly Pair[], body: Buffer): { action: string | undefined; members: Members };
  /** An action that has no result gives undefined. */
  answer(ctx: AppContext, action: string, result: object | undefined): void;
  refuse(ctx: AppContext, error: SqsError, status: number): void;
}

function send(ctx: AppContext, status: number, type: string, text: string): void {
  ctx.status = status;
  ctx.set("Content-Type", type);
  ctx.set("x-amzn-RequestId", ctx.state.requestId);
  ctx.body = text;
}

const faultOf = ({ status }: SqsError): string => (status < 500 ? "Sender" : "Receiver");

const JSON_TYPE = "application/x-amz-json-1.0";

const json: Protocol = {
  read: (ctx, _query, body) => ({
    action: ctx.get("x-amz-target").replace(/^AmazonSQS\./, ""),
    members: new Members(body.length > 0 ? parseJsonObject(textOf(body)) : {}),
  }),
  answer: (ctx, _action, result = {}) => send(ctx, 200, JSON_TYPE, JSON.stringify(result)),
  refuse(ctx, error, status) {
    // Programs that were written for the Query protocol still test its codes, which SDKs take from here.
    ctx.set("x-amzn-query-error", `${error.code};${faultOf(error)}`);
    send(ctx, status, JSON_TYPE, JSON.stringify({ __type: `com.amazonaws.sqs#${error.type}`, message: error.message }));
  },
};

const acceptsJson = (ctx: AppContext): boolean => ctx.get("accept").startsWith("application/json");

const query: Protocol = {
  read(_ctx, pairs, body) {
    const members = new Members(membersOf([...pairs, ...pairsOf(textOf(body))]));
    return { action: members.text("Action"), members };
  },
  answer(ctx, action, result) {
    const { requestId } = ctx.state;
    if (acceptsJson(ctx)) send(ctx, 200, "application/json", resultJson(action, result, requestId));
    else send(ctx, 200, "text/xml", resultXml(action, result, requestId));
  },
  refuse(ctx, error, status) {
    if (error.type === "QueueDoesNotExist") error.message = "The specified queue does not exist for this wsdl version.";
    const { requestId } = ctx.state;
    const isJson = acceptsJson(ctx) && error.type !== "UnknownOperationException";
    if (isJson) send(ctx, status, "application/json", errorJson(error, faultOf(error), requestId));
    else send(ctx, status, "text/xml", errorXml(error, faultOf(error), requestId));
  },
};

export const protocolOf = ({ req }: AppContext): Protocol => (req.headers["x-amz-target"] ? json : query);
