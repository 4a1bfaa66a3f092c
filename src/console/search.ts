export interface Search {
  kind: "id" | "condition" | "text";
  value: string;
}

const ID = /^(\d+:)?[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}$/i;
const CONDITION = /^[\p{L}\p{N}_$@.[\]-]+=/u;

/** What is typed in a search box. Quotes make text of what would be taken for an id or a `path=value` condition. */
export function parseSearch(typed: string): Search {
  const [, quoted] = /^"(.+)"$/s.exec(typed) ?? [];
  // In a piece of JSON, such as "to":"ada", the outer quotes are part of the text.
  if (quoted && (!quoted.includes('"') || CONDITION.test(quoted))) return { kind: "text", value: quoted };
  if (ID.test(typed)) return { kind: "id", value: typed };
  return { kind: CONDITION.test(typed) ? "condition" : "text", value: typed };
}

/** What to type to look for this text. */
export const searchFor = (text: string): string => (parseSearch(text).kind === "text" ? text : `"${text}"`);
