// One message or job in full.

import type { JobStatus, Message, Queue } from "../../client/index.ts";
import { type BodyText, textIn } from "../bodies.ts";
import { explain } from "../errors.ts";
import { formatHex, formatMoment, indentJson, plural } from "../format.ts";
import { queueHref } from "../routes.ts";
import { type Action, actionButton } from "../ui/action-table.ts";
import { openDialog } from "../ui/dialog.ts";
import { box, button, type Child, facts, h, userText } from "../ui/dom.ts";
import { checkbox, input } from "../ui/form.ts";
import { announce } from "../ui/notices.ts";
import type { Row } from "./rows.ts";

/** Laying out more than this would freeze the page. The download has it all. */
const SHOWN_CHARACTERS = 100_000;
const SHOWN_BYTES = 16_384;

async function download(queue: Queue, message: Message): Promise<void> {
  const bytes = await new Response(queue.download(message)).blob();
  // Never under its own type: a blob shares the console's origin, where a stored page must not run.
  const blob = new Blob([bytes], { type: "application/octet-stream" });
  const href = URL.createObjectURL(blob);
  h("a", { href, download: `${message.id}.bin` }).click();
  URL.revokeObjectURL(href);
}

const textBlock = (label: string, text: string): HTMLElement =>
  h("pre", { tabIndex: 0, role: "region", ariaLabel: label }, text);

function bodyOf(message: Message, found: BodyText | undefined): HTMLElement {
  if (message.blob) return h("p", { className: "footnote" }, "The body is a blob. Download the message to see it.");
  const hex = (bytes: Uint8Array): BodyText => ({
    text: formatHex(bytes.subarray(0, SHOWN_BYTES)),
    isCut: bytes.length > SHOWN_BYTES,
  });
  const { text, isCut } = found ?? hex(message.bytes());
  const title = !found ? "Body, in hex" : typeof message.body === "string" ? "Body" : "Body, decompressed";
  const indented = found && !isCut ? indentJson(text) : undefined;
  const block = textBlock("Body", indented ?? text);
  const indent = input("indent", { checked: true });
  indent.onchange = () => block.replaceChildren(indent.checked ? (indented ?? text) : text);
  return box(
    "",
    box("title", h("h3", {}, title), indented && checkbox("Indent JSON", indent)),
    block,
    isCut && h("p", { className: "footnote" }, "Only the start is shown. Download the message to see it all."),
  );
}

function failureOf({ deadLetter }: Message): HTMLElement | undefined {
  if (!deadLetter) return undefined;
  return box(
    "",
    h("h3", {}, "Failure"),
    facts([
      ["Queue", h("a", { href: queueHref(deadLetter.queue) }, userText(deadLetter.queue))],
      ["Group", userText(deadLetter.group)],
      ["Failed", `${formatMoment(deadLetter.failedAt)}, after ${plural(deadLetter.reservedCount, "attempt")}`],
      ["Original id", h("code", {}, `${deadLetter.partition}:${deadLetter.messageId}`)],
    ]),
    deadLetter.error && textBlock("Error", deadLetter.error),
  );
}

function statusOf({ state, attempts, lastError, nextTryAt, endedAt, progress, result }: JobStatus): HTMLElement {
  const resultJson = JSON.stringify(result);
  return box(
    "",
    h("h3", {}, "Status"),
    facts([
      ["State", state],
      ["Attempts", String(attempts)],
      ["Next try", nextTryAt && formatMoment(nextTryAt)],
      ["Ended", endedAt && formatMoment(endedAt)],
      ["Progress", progress !== null && h("code", {}, JSON.stringify(progress))],
    ]),
    lastError && textBlock("Last error", lastError),
    result !== null && textBlock("Result", indentJson(resultJson) ?? resultJson),
  );
}

function fieldsOf(message: Message): [string, Child][] {
  const metadata = Object.entries(message.metadata ?? {}).map(([key, value]) => box("", userText(`${key}=${value}`)));
  return [
    ["Posted", formatMoment(message.postedAt)],
    ["Work key", message.workKey && userText(message.workKey)],
    ["Debounce key", message.debounceKey && userText(message.debounceKey)],
    ["Schedule", message.schedule && userText(message.schedule.name)],
    ["Due", message.availableAt && formatMoment(message.availableAt)],
    ["Reserved until", message.reservedUntil && formatMoment(message.reservedUntil)],
    ["Reserved", message.reservedCount ? plural(message.reservedCount, "time") : undefined],
    ["Size", plural(message.blob?.size ?? message.bytes().length, "byte")],
    ["Blob", message.blob && h("code", {}, message.blob.id)],
    ["SHA-256", message.blob && h("code", {}, message.blob.sha256)],
    ["Content type", message.contentType],
    ["Metadata", metadata.length > 0 && box("", ...metadata)],
  ];
}

export async function showMessage(
  queue: Queue,
  row: Row,
  actions: readonly Action<Row>[],
  extra?: Child,
): Promise<void> {
  const { id, partition, message, status } = row;
  const body = message && bodyOf(message, await textIn(message, SHOWN_CHARACTERS));
  const details = facts([
    ["Id", h("code", {}, id)],
    ["Partition", String(partition)],
    ...(message ? fieldsOf(message) : []),
  ]);
  const actionButtons = actions.map((action) => actionButton(action, () => [row]));
  for (const control of actionButtons) control.addEventListener("click", () => dialog.close(), { capture: true });
  const buttons = box(
    "buttons",
    actions.length > 0 && box("leading", ...actionButtons),
    message && button("Download", () => download(queue, message).catch((error: unknown) => announce(explain(error)))),
    button("Close", () => dialog.close(), { autofocus: true }),
  );
  const parts = [details, status && statusOf(status), message && failureOf(message), extra, body, buttons];
  const dialog = openDialog(status ? "Job" : "Message", box("stack", ...parts));
  dialog.className = "wide";
}
