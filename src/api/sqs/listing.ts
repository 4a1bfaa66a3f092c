import { listableQueues } from "../../core/tenants/rights.ts";
import { MAX_LISTED_QUEUES } from "../../model/limits.ts";
import type { Queue } from "../../model/records.ts";
import { type Call, grantOf, urlOf } from "./call.ts";
import { invalidValue } from "./errors.ts";
import { unlessEmpty } from "./members.ts";

const MAX_RESULTS = 1000;

interface Search {
  prefix?: string | undefined;
  /** With this, up to `MAX_LISTED_QUEUES` are looked through in one call. */
  matches?(queue: Queue): boolean;
}

/** A token is the name of the queue that the next page begins with. */
const tokenFor = (name: string): string => Buffer.from(name).toString("base64url");

function startOf(token = ""): string {
  const name = Buffer.from(token, "base64url").toString();
  if (tokenFor(name) !== token) throw invalidValue("NextToken", token, "Must be one that a listing gave");
  return name;
}

async function pageOf(call: Call, { prefix, matches }: Search): Promise<{ urls: string[]; NextToken?: string }> {
  const { core, ctx, members, application } = call;
  const maxResults = members.integer("MaxResults", 1, MAX_RESULTS);
  const wanted = maxResults ?? MAX_RESULTS;
  const most = matches ? MAX_LISTED_QUEUES : wanted;
  const { account } = ctx.state.admission;
  const within = listableQueues(ctx.state.caller, application);
  const listing = { account, within, prefix, from: startOf(members.text("NextToken")), limit: most + 1 };

  const urls: string[] = [];
  let seen = 0;
  let next: string | undefined;
  await core.queues.list(listing, async (page) => {
    for (const queue of page) {
      const isMatch = matches?.(queue) ?? true;
      if (++seen > most || (isMatch && urls.length === wanted)) next ??= queue.name;
      else if (isMatch) urls.push(urlOf(call, queue.name));
    }
  });
  // As in SQS, a full page has a token only if the caller asked for pages.
  const hasToken = maxResults !== undefined || urls.length < wanted;
  return next !== undefined && hasToken ? { urls, NextToken: tokenFor(next) } : { urls };
}

export async function listQueues(call: Call): Promise<object> {
  await call.core.access.toApplication(call.credentials, call.application, "list");
  const { urls, NextToken } = await pageOf(call, { prefix: call.members.text("QueueNamePrefix") });
  return { QueueUrls: unlessEmpty(urls), NextToken };
}

export async function listDeadLetterSourceQueues(call: Call): Promise<object> {
  const { name } = (await grantOf(call, "manage or consume")).queue;
  const { urls, NextToken } = await pageOf(call, { matches: (queue) => queue.deadLetterQueue === name });
  return { queueUrls: urls, NextToken };
}
