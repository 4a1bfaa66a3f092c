const WHOLE = new Intl.NumberFormat("en");
const BRIEF = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const MOMENT = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "medium" });

export const NOTHING = "–";

export const formatCount = (count: number): string => WHOLE.format(count);

export const formatBrief = (value: number): string => BRIEF.format(value);

/** In the browser's time zone. */
export const formatMoment = (moment: Date): string => MOMENT.format(moment);

export const plural = (count: number, noun: string): string => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;

/** The two largest units, as in `3h 20m`. */
export function formatDuration(seconds: number | null): string {
  if (seconds === null) return NOTHING;
  const parts = [
    [Math.floor(seconds / 86_400), "d"],
    [Math.floor(seconds / 3600) % 24, "h"],
    [Math.floor(seconds / 60) % 60, "m"],
    [Math.floor(seconds) % 60, "s"],
  ] as const;
  const largest = parts.findIndex(([amount]) => amount > 0);
  if (largest < 0) return "0s";
  const shown = parts.slice(largest, largest + 2).filter(([amount]) => amount > 0);
  return shown.map(([amount, unit]) => `${amount}${unit}`).join(" ");
}

/** As in `in 5m` or `2h 10m ago`. */
export function formatRelative(moment: Date, now: Date): string {
  const seconds = Math.round((moment.getTime() - now.getTime()) / 1000);
  if (seconds === 0) return "now";
  return seconds > 0 ? `in ${formatDuration(seconds)}` : `${formatDuration(-seconds)} ago`;
}

const MAX_INDENT = 40;
/** A browser takes seconds to lay out many more, and a small body can have them. */
const MAX_LINES = 10_000;
const JSON_TOKEN = /"(?:[^"\\]+|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;

/** Whether it is a JSON object or array. */
export function isJsonStructure(text: string): boolean {
  if (!/^\s*[{[]/.test(text)) return false;
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

export const compactJson = (text: string): string | undefined =>
  isJsonStructure(text) ? text.match(JSON_TOKEN)?.join("") : undefined;

/** Lays JSON out on lines. It works on the text, since parsing would round long numbers and drop repeated keys. */
export function indentJson(text: string): string | undefined {
  if (!isJsonStructure(text)) return undefined;
  let [depth, lines] = [0, 1];
  const newLine = (change: number): string => {
    depth += change;
    lines++;
    return `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  };
  const layOut = (token: string): string => {
    if (token === "{" || token === "[") return token + newLine(1);
    if (token === "}" || token === "]") return newLine(-1) + token;
    if (token === ",") return token + newLine(0);
    return token === ":" ? ": " : token;
  };
  const pieces = Array.from(text.matchAll(JSON_TOKEN), ([token]) => layOut(token));
  return lines <= MAX_LINES ? pieces.join("") : undefined;
}

export const formatHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");
