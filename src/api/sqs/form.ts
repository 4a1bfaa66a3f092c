// The Query protocol's requests: a form or a query string, whose dotted names stand for lists and maps.

import { SqsError } from "./errors.ts";

export type Pair = readonly [name: string, value: string];

/** Ten messages with ten attributes each take under 500. */
const MAX_PAIRS = 2000;
/** As deep as `SendMessageBatchRequestEntry.1.MessageAttribute.1.Value.DataType`. */
const MAX_DEPTH = 6;

const malformed = (message: string): SqsError => new SqsError("MalformedQueryString", message);

/** URLSearchParams would replace bytes that are not UTF-8, and so silently change someone's data. */
function decode(text: string): string {
  try {
    return decodeURIComponent(text.replaceAll("+", " "));
  } catch {
    throw malformed("A parameter is not percent-encoded UTF-8.");
  }
}

export function pairsOf(form: string): Pair[] {
  if (form === "") return [];
  const parts = form.split("&", MAX_PAIRS + 1);
  if (parts.length > MAX_PAIRS) throw malformed(`The request has more than the limit of ${MAX_PAIRS} parameters.`);
  return parts.filter(Boolean).map((part) => {
    const at = part.indexOf("=");
    return at < 0 ? [decode(part), ""] : [decode(part.slice(0, at)), decode(part.slice(at + 1))];
  });
}

type Node = string | Branch;
type Branch = Map<string, Node>;

function treeOf(pairs: readonly Pair[]): Branch {
  const root: Branch = new Map();
  for (const [name, value] of pairs) {
    const path = name.split(".", MAX_DEPTH);
    const last = path.pop() ?? "";
    let branch = root;
    for (const step of path) {
      const child = branch.get(step);
      const next: Branch = child instanceof Map ? child : new Map();
      branch.set(step, next);
      branch = next;
    }
    branch.set(last, value);
  }
  return root;
}

/** The JSON protocol's name for each list and each map. A batch's list is named after its action. */
const LISTS = new Map([
  ["AttributeName", "AttributeNames"],
  ["MessageAttributeName", "MessageAttributeNames"],
  ["MessageSystemAttributeName", "MessageSystemAttributeNames"],
  ["TagKey", "TagKeys"],
  ["AWSAccountId", "AWSAccountIds"],
  ["ActionName", "Actions"],
  ["SendMessageBatchRequestEntry", "Entries"],
  ["DeleteMessageBatchRequestEntry", "Entries"],
  ["ChangeMessageVisibilityBatchRequestEntry", "Entries"],
]);
const MAPS = new Map([
  ["Attribute", "Attributes"],
  ["Tag", "Tags"],
  ["MessageAttribute", "MessageAttributes"],
  ["MessageSystemAttribute", "MessageSystemAttributes"],
]);

/** A lone item may come without a number. An empty list comes as an empty value. */
function itemsOf(node: Node): Node[] {
  if (typeof node === "string") return node === "" ? [] : [node];
  const numbered = [...node].filter(([index]) => /^\d+$/.test(index));
  return numbered.length > 0 ? numbered.sort(([a], [b]) => Number(a) - Number(b)).map(([, item]) => item) : [node];
}

function entryOf(item: Node): [string, unknown] {
  const key = typeof item === "string" ? undefined : (item.get("Name") ?? item.get("Key"));
  if (typeof item === "string" || typeof key !== "string") throw malformed("An entry of a map has no Name or Key.");
  return [key, jsonOf(item.get("Value") ?? "")];
}

function memberOf([name, node]: [string, Node]): [string, unknown][] {
  const [list, map] = [LISTS.get(name), MAPS.get(name)];
  if (list) return [[list, itemsOf(node).map(jsonOf)]];
  if (map) return [[map, Object.fromEntries(itemsOf(node).map(entryOf))]];
  const isEmptyCollection = node === "" && [...LISTS.values(), ...MAPS.values(), "tags"].includes(name);
  return isEmptyCollection ? [] : [[name, jsonOf(node)]];
}

const objectOf = (branch: Branch): Record<string, unknown> => Object.fromEntries([...branch].flatMap(memberOf));
const jsonOf = (node: Node): unknown => (typeof node === "string" ? node : objectOf(node));

/** The same request as the JSON protocol would have it, but with its numbers as text. */
export const membersOf = (pairs: readonly Pair[]): Record<string, unknown> => objectOf(treeOf(pairs));
