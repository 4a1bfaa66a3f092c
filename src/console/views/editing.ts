// Changing the bodies of messages: one by hand, or several by replacing text.

import type { Message, Queue, QueueInfo } from "../../client/index.ts";
import { encodeLike, textOf } from "../bodies.ts";
import { unless } from "../errors.ts";
import { compactJson, formatCount, formatDuration, indentJson, isJsonStructure, plural } from "../format.ts";
import { durationInput, secondsIn } from "../ui/amounts.ts";
import { ask } from "../ui/dialog.ts";
import { box, h } from "../ui/dom.ts";
import { type Control, faultIn, field, input, textArea } from "../ui/form.ts";
import { announce } from "../ui/notices.ts";

/** A text area with more than this freezes the page. */
const EDITED_CHARACTERS = 1_000_000;

export async function wholeTextOf(body: Message["body"]): Promise<string | undefined> {
  const found = await textOf(body, EDITED_CHARACTERS);
  return found?.isCut ? undefined : found?.text;
}

/** A worker could only fail such a job. A body that was never JSON may be anything. */
export function checkStillJson(control: Control, before: string, after: string): void {
  if (isJsonStructure(before) && !isJsonStructure(after)) {
    throw faultIn(control, "The body is JSON, and would no longer be");
  }
}

/** The queue's default would cut short a dead letter, which may have been given 30 days. */
function ttlInput({ messageTtlSeconds }: QueueInfo, messages: readonly Message[]): HTMLInputElement {
  if (messageTtlSeconds !== null) return durationInput("ttl", `The queue's: ${formatDuration(messageTtlSeconds)}`);
  const value = messages.some(({ deadLetter }) => deadLetter) ? "30 days" : "";
  return Object.assign(durationInput("ttl", "The default: 3 days"), { value, defaultValue: value });
}

const ttlField = (control: HTMLInputElement): HTMLElement =>
  field("TTL", control, "It starts again when a body is saved. Seconds, or as in 7 days.");

const isSame = (first: Uint8Array, second: Uint8Array): boolean =>
  first.length === second.length && first.every((byte, index) => byte === second[index]);

/** Looks first, so as not to undo another's edit. False if the message has changed or is gone. */
async function rewrite(queue: Queue, message: Message, text: string, ttlSeconds: number | undefined): Promise<boolean> {
  const body = await encodeLike(message.body, text);
  const current = await queue.getMessage(message);
  if (!current) return false;
  // It has the new text already if an earlier try was stored and its answer lost.
  if (!isSame(current.bytes(), message.bytes()) && (await wholeTextOf(current.body)) !== text) return false;
  const replaced = queue.replaceMessage(message, body, { contentType: current.contentType, ttlSeconds });
  return (
    (await unless(
      "not_found",
      replaced.then(() => true),
    )) ?? false
  );
}

async function askToEditOne(queue: Queue, message: Message, ttl: HTMLInputElement, onDone: () => void): Promise<void> {
  const before = message.blob ? undefined : await wholeTextOf(message.body);
  if (before === undefined) return announce("This body is binary, or too long to edit here.");
  // JSON that has no layout of its own is edited with one, and saved without.
  const indented = compactJson(before) === before ? indentJson(before) : undefined;
  const body = textArea("body", { required: true, rows: 12, value: indented ?? before });
  const shown = body.value;
  const lineEnds = (indented ?? before) === shown ? "" : " Its carriage returns will be lost.";
  ask({
    title: "Edit this message",
    isWide: true,
    content: [
      field(
        "Body",
        body,
        `It keeps its id, its place and its metadata. A worker that has it sees no change.${lineEnds}`,
      ),
      ttlField(ttl),
    ],
    action: "Save",
    async run() {
      const after = body.value === shown ? before : (indented && compactJson(body.value)) || body.value;
      const ttlSeconds = secondsIn(ttl);
      if (after === before && ttl.value === ttl.defaultValue) return "Nothing was changed.";
      checkStillJson(body, before, after);
      // The list is read again after a refusal too, or the next edit would start from the same old body.
      if (!(await rewrite(queue, message, after, ttlSeconds).finally(onDone))) {
        throw new Error("The message has been finished, deleted or changed since it was listed. Nothing was saved.");
      }
      return "Message saved.";
    },
  });
}

async function askToReplace(
  queue: Queue,
  messages: readonly Message[],
  ttl: HTMLInputElement,
  onDone: () => void,
): Promise<void> {
  const texts = await Promise.all(messages.map((message) => (message.blob ? undefined : wholeTextOf(message.body))));
  const [wanted, replacement] = [input("find", { required: true }), input("replacement")];
  const edits = () =>
    messages.flatMap((message, index) => {
      const before = texts[index];
      if (!wanted.value || !before?.includes(wanted.value)) return [];
      return [{ message, before, after: before.replaceAll(wanted.value, () => replacement.value) }];
    });
  const tally = h(
    "p",
    { className: "footnote", ariaLive: "polite" },
    "Case matters, and every occurrence is replaced.",
  );
  wanted.oninput = () => tally.replaceChildren(`Found in ${edits().length} of ${plural(messages.length, "message")}.`);
  ask({
    title: `Edit ${plural(messages.length, "message")}`,
    content: [box("fields", field("Find", wanted), field("Replace with", replacement)), tally, ttlField(ttl)],
    action: "Replace",
    async run() {
      const [planned, ttlSeconds] = [edits(), secondsIn(ttl)];
      if (planned.length === 0) throw faultIn(wanted, "None of the bodies has this");
      for (const { before, after } of planned) checkStillJson(replacement, before, after);
      let saved = 0;
      try {
        for (const { message, after } of planned) if (await rewrite(queue, message, after, ttlSeconds)) saved++;
      } finally {
        onDone();
      }
      const skipped = ` ${formatCount(planned.length - saved)} had been finished, deleted or changed meanwhile.`;
      return `Saved ${plural(saved, "message")}.${saved < planned.length ? skipped : ""}`;
    },
  });
}

export async function askToEdit(
  queue: Queue,
  info: QueueInfo,
  messages: readonly Message[],
  onDone: () => void,
): Promise<void> {
  const [first] = messages;
  if (!first) return announce("A damaged message cannot be edited.");
  const ttl = ttlInput(info, messages);
  await (messages.length === 1 ? askToEditOne(queue, first, ttl, onDone) : askToReplace(queue, messages, ttl, onDone));
}
