// The Query protocol's answers.

import type { SqsError } from "./errors.ts";

const PROLOGUE = '<?xml version="1.0"?>';
const NAMESPACE = 'xmlns="http://queue.amazonaws.com/doc/2012-11-05/"';

/** A parser would turn a bare carriage return into a line feed. */
const ESCAPES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#xD;" };

/** XML has no way to write most control characters. Only an error's text or a name from another dialect can have one. */
const escaped = (text: string): string => text.replace(/[&<>"]|[^\t\n -\ufffd]/g, (mark) => ESCAPES[mark] ?? "\ufffd");

const element = (name: string, content: string): string =>
  content === "" ? `<${name}/>` : `<${name}>${content}</${name}>`;

/** The element that each item of a list is, if it is not named after the action. */
const ITEMS: Record<string, string> = {
  Messages: "Message",
  QueueUrls: "QueueUrl",
  queueUrls: "QueueUrl",
  Failed: "BatchResultErrorEntry",
};

/** The element that each entry of a map is, and the one for its key. */
export const MAP_ENTRIES: Record<string, [entry: string, key: string]> = {
  Attributes: ["Attribute", "Name"],
  MessageAttributes: ["MessageAttribute", "Name"],
  Tags: ["Tag", "Key"],
};

function contentOf(value: unknown, action: string): string {
  if (typeof value !== "object" || value === null) return escaped(String(value));
  let xml = "";
  for (const [name, member] of Object.entries(value)) if (member !== undefined) xml += memberOf(name, member, action);
  return xml;
}

function memberOf(name: string, value: unknown, action: string): string {
  if (Array.isArray(value)) {
    return value.map((item) => element(ITEMS[name] ?? `${action}ResultEntry`, contentOf(item, action))).join("");
  }
  const [entry, key] = MAP_ENTRIES[name] ?? [];
  if (!entry || !key) return element(name, contentOf(value, action));
  return Object.entries(value as object)
    .map(([text, item]) => element(entry, contentOf({ [key]: text, Value: item }, action)))
    .join("");
}

export function resultXml(action: string, result: object | undefined, requestId: string): string {
  const content = result ? element(`${action}Result`, contentOf(result, action)) : "";
  const metadata = element("ResponseMetadata", element("RequestId", escaped(requestId)));
  return `${PROLOGUE}<${action}Response ${NAMESPACE}>${content}${metadata}</${action}Response>`;
}

export function errorXml({ type, code, message }: SqsError, fault: string, requestId: string): string {
  if (type === "UnknownOperationException") return element(type, "");
  const content = contentOf(
    { Error: { Type: fault, Code: code, Message: message, Detail: "" }, RequestId: requestId },
    "",
  );
  return `${PROLOGUE}<ErrorResponse ${NAMESPACE}>${content}</ErrorResponse>`;
}
