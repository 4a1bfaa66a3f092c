// The Query protocol's answers for a caller that accepts JSON. They are shaped like its XML, and not like the JSON protocol's.

import { isObject } from "../../http/json.ts";
import type { SqsError } from "./errors.ts";
import { MAP_ENTRIES } from "./xml.ts";

const NAMES: Record<string, string> = { Messages: "messages", QueueUrls: "queueUrls" };

/** A member that is left out is null, and a map is a list of its entries. */
function contentOf(value: unknown, name = ""): unknown {
  if (Array.isArray(value)) return value.map((item) => contentOf(item));
  if (!isObject(value)) return value ?? null;
  const members = Object.entries(value);
  const [, key] = MAP_ENTRIES[name] ?? [];
  if (key) return members.map(([text, item]) => ({ [key]: text, Value: item }));
  return Object.fromEntries(members.map(([member, item]) => [NAMES[member] ?? member, contentOf(item, member)]));
}

export function resultJson(action: string, result: object | undefined, RequestId: string): string {
  const response = { [`${action}Result`]: result && contentOf(result), ResponseMetadata: { RequestId } };
  return JSON.stringify({ [`${action}Response`]: response });
}

export const errorJson = ({ code, message }: SqsError, fault: string, RequestId: string): string =>
  JSON.stringify({ Error: { Type: fault, Code: code, Message: message }, RequestId });
