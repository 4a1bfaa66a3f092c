// The calls that name messages in their path.

import { checkFinite } from "./checks.ts";
import type { Endpoint } from "./endpoint.ts";
import { type Body, encodeBody, Message, type MessageRef, messageAddress, type WireMessage } from "./message.ts";
import type { CallOptions, PostOptions } from "./types.ts";
import { chunks } from "./wire.ts";

/** Keeps a URL under the 8 kB that proxies commonly allow. */
const MAX_IDS_IN_PATH = 150;

export type PutOptions = Pick<PostOptions, "contentType" | "ttlSeconds" | "signal">;

/** No ids give no path at all: a path without ids would be the queue itself. */
function idPaths(messages: readonly MessageRef[]): string[] {
  return Array.from(chunks(messages.map(messageAddress), MAX_IDS_IN_PATH), (ids) => `/${ids.join(",")}`);
}

export async function getMessages(
  queue: Endpoint,
  messages: readonly MessageRef[],
  { signal }: CallOptions,
): Promise<Message[]> {
  const found: Message[] = [];
  for (const ids of idPaths(messages)) {
    const answer = await queue.call<{ messages: WireMessage[] }>("GET", ids, { expects: "messages", signal });
    found.push(...answer.messages.map((wire) => new Message(wire)));
  }
  return found;
}

export async function putMessages(
  queue: Endpoint,
  messages: readonly MessageRef[],
  body: Body,
  { contentType, ttlSeconds, signal }: PutOptions,
  conditions: Record<string, string> = {},
): Promise<void> {
  checkFinite("ttlSeconds", ttlSeconds);
  const { content, type: impliedType } = encodeBody(body);
  const type = contentType ?? impliedType;
  const headers = { ...conditions };
  if (type !== undefined) headers["content-type"] = type;
  if (ttlSeconds !== undefined) headers["x-ttl"] = String(ttlSeconds);
  // Given a string, fetch would make up a content type.
  const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
  for (const ids of idPaths(messages)) await queue.call("PUT", ids, { headers, body: bytes, signal });
}

export async function deleteMessages(
  queue: Endpoint,
  messages: readonly MessageRef[],
  { signal }: CallOptions,
): Promise<void> {
  for (const ids of idPaths(messages)) await queue.call("DELETE", ids, { signal });
}
