// One call of an action, and how it names queues. An application is an account, and a call reaches only its own.

import type { Core } from "../../core/core.ts";
import type { Credentials, Grant } from "../../core/tenants/access.ts";
import type { Right } from "../../core/tenants/rights.ts";
import type { AppContext } from "../../http/context.ts";
import { missing, noSuchQueue } from "./errors.ts";
import type { Members } from "./members.ts";

export interface Call {
  ctx: AppContext;
  core: Core;
  members: Members;
  credentials: Credentials;
  application: string;
  /** Whichever the request was signed for. It only appears in ARNs. */
  region: string;
}

export const isFifo = ({ name }: { name: string }): boolean => name.endsWith(".fifo");

/** The Host header is signed, so this is an address by which the caller has just reached us. */
export function urlOf({ ctx, application }: Call, name: string): string {
  const scheme = ctx.secure || ctx.get("x-forwarded-proto").startsWith("https") ? "https" : "http";
  return `${scheme}://${ctx.get("host")}/${encodeURIComponent(application)}/${encodeURIComponent(name)}`;
}

export const arnOf = ({ region, application }: Call, name: string): string =>
  `arn:aws:sqs:${region}:${application}:${name}`;

const ARN_START = /^arn:[\w-]+:sqs:[\w-]*:(?=.+:.)/;

export const isArn = (text: string): boolean => ARN_START.test(text);

/** The queue that an ARN names, unless it is another account's. */
export function nameInArn({ application }: Call, arn: string): string | undefined {
  const rest = isArn(arn) ? arn.replace(ARN_START, "") : "";
  return rest.startsWith(`${application}:`) ? rest.slice(application.length + 1) : undefined;
}

function decoded(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw noSuchQueue();
  }
}

/** The queue in `QueueUrl`, or else in the request's own path. The host does not matter, and a bare name will do. */
function queueNameOf({ ctx, members, application }: Call): string {
  const url = members.text("QueueUrl") || ctx.path;
  if (url === "/") throw missing("QueueUrl");
  const segments = url.replace(/^https?:\/\/[^/]*/, "").split("/", 32);
  const [name, account] = segments.filter(Boolean).reverse().map(decoded);
  if (name === undefined || (account ?? application) !== application) throw noSuchQueue();
  return name;
}

/** Admits the caller to the queue that the call is about, or to a named one. */
export async function grantOf(call: Call, right: Right, name = queueNameOf(call)): Promise<Grant> {
  call.ctx.state.grant = await call.core.access.toQueue(call.credentials, call.application, name, right);
  return call.ctx.state.grant;
}
