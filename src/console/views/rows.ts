// A message or job as a row of a table.

import type { JobStatus, Message } from "../../client/index.ts";
import { formatSize } from "../../support/units.ts";
import { type BodyText, textIn } from "../bodies.ts";
import { formatHex } from "../format.ts";
import type { PageLoader } from "../reading.ts";
import { badge, box, button, h, userText } from "../ui/dom.ts";
import type { Column } from "../ui/table.ts";

const PREVIEW_CHARACTERS = 200;
const PREVIEW_BYTES = 32;
const NAMED_ROWS = 5;
/** The start of what the client's `enqueue` posts. */
const JOB = /^\{"task":"([^"\\]+)"(?:,"payload":|(?=\}$))/;

export interface Row {
  id: string;
  partition: number;
  /** A job that has ended has none, nor has one that is damaged. */
  message: Message | undefined;
  /** The start of its body, unless that is binary. */
  start: BodyText | undefined;
  status: JobStatus | undefined;
}

export async function rowOf(
  { id, partition }: Pick<Row, "id" | "partition">,
  message: Message | undefined,
  status?: JobStatus,
): Promise<Row> {
  return { id, partition, message, status, start: message && (await textIn(message, PREVIEW_CHARACTERS)) };
}

export function asRows(loader: PageLoader): PageLoader<Row> {
  return async (signal) => {
    const { messages, next } = await loader(signal);
    const rows = await Promise.all(messages.map((message) => rowOf(message, message)));
    signal.throwIfAborted();
    return { messages: rows, next: next && asRows(next) };
  };
}

/** A job is shown as its task, and then its payload. */
function previewOf({ id, message, start }: Row): { task?: string; text: string } {
  if (!message) return { text: id };
  if (message.blob) return { text: formatSize(message.blob.size) };
  if (!start) return { text: formatHex(message.bytes().subarray(0, PREVIEW_BYTES)) };
  const end = start.isCut ? "…" : "";
  const [opening, task] = JOB.exec(start.text) ?? [];
  if (!opening) return { text: `${start.text}${end}`.trim() || "(white space)" };
  return { task, text: start.text.slice(opening.length, start.isCut ? undefined : -1) + end };
}

/** Says which rows a question is about, since a list can move just before a click. */
export function namesOf(rows: readonly Row[]): HTMLElement {
  const lines = rows.slice(0, NAMED_ROWS).map((row) => {
    const { task, text } = previewOf(row);
    return h("code", {}, task && h("b", {}, userText(task), " "), text);
  });
  return box("named", ...lines, rows.length > NAMED_ROWS && `and ${rows.length - NAMED_ROWS} more`);
}

/** The line under the body: the result, or else the start of the last error. */
function outcomeOf({ message, status }: Row): HTMLElement | undefined {
  if (status && status.result !== null) {
    return h("p", { className: "detail" }, JSON.stringify(status.result).slice(0, PREVIEW_CHARACTERS));
  }
  const error = message?.deadLetter ? (message.deadLetter.error ?? "No error was reported") : status?.lastError;
  return error ? h("p", { className: "error-text" }, error.trim().split("\n", 1)[0]) : undefined;
}

export const bodyColumn = (title: string, open: (row: Row) => void): Column<Row> => ({
  title,
  kind: "main",
  cell(row, latest) {
    const { message, start, status } = row;
    const { task, text } = previewOf(row);
    const opener = button(text, () => open(latest()), { className: "preview", ariaHasPopup: "dialog" });
    if (task) opener.prepend(h("b", {}, userText(task)), " ");
    const badges = [
      message?.blob && badge("Blob"),
      message && !message.blob && typeof message.body !== "string" && badge(start ? "Compressed" : "Binary"),
      !status && message?.availableAt && message.availableAt > new Date() && badge("Delayed"),
    ];
    return box("", box("labelled one-line", opener, ...badges), outcomeOf(row));
  },
});
