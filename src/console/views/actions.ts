// What can be done to messages in a list. Each action asks first, and says what came of it.

import type { Queue, QueueInfo } from "../../client/index.ts";
import { unless } from "../errors.ts";
import { formatCount, plural } from "../format.ts";
import { addressOf } from "../reading.ts";
import { UNFINISHED_STATES } from "../routes.ts";
import type { Action } from "../ui/action-table.ts";
import { ask } from "../ui/dialog.ts";
import { h } from "../ui/dom.ts";
import { askToEdit } from "./editing.ts";
import { namesOf, type Row } from "./rows.ts";

/** As many as the API lists. */
const MAX_RESERVATIONS = 10_000;

/** Where the rows are. `onDone` is also called after a failure, which may have come part of the way through. */
export interface Target {
  queue: Queue;
  onDone(): void;
}

const these = ({ length }: readonly Row[], noun: string): string =>
  length === 1 ? `this ${noun}` : plural(length, noun);

export const editAction = ({ queue, onDone }: Target, info: QueueInfo): Action<Row> => ({
  label: "Edit",
  start: (rows) =>
    askToEdit(
      queue,
      info,
      rows.flatMap(({ message }) => message ?? []),
      onDone,
    ),
});

export const deleteAction = ({ queue, onDone }: Target): Action<Row> => ({
  label: "Delete",
  danger: true,
  start: (rows) =>
    ask({
      title: `Delete ${these(rows, "message")}?`,
      content: [
        namesOf(rows),
        h("p", {}, "No reader, worker or subscriber gets a deleted message. This cannot be undone."),
      ],
      action: "Delete",
      danger: true,
      async run() {
        await queue.deleteMessages(rows).finally(onDone);
        return `Deleted ${plural(rows.length, "message")}.`;
      },
    }),
});

/** A delete succeeds whatever it finds, and the operator must not be told that a job which ran was cancelled. */
async function cancel(queue: Queue, group: string, rows: readonly Row[]): Promise<string> {
  const statuses = await Promise.all(
    // A damaged message is taken as it was listed.
    rows.map((row) => (row.message ? unless("not_found", queue.status(row, { group })) : row.status)),
  );
  const unfinished = rows.filter((_, index) => UNFINISHED_STATES.some((state) => state === statuses[index]?.state));
  await queue.cancel(unfinished);
  const ended = rows.length - unfinished.length;
  return `Cancelled ${plural(unfinished.length, "job")}.${ended > 0 ? ` ${formatCount(ended)} had already ended.` : ""}`;
}

export const cancelAction = ({ queue, onDone }: Target, group: string): Action<Row> => ({
  label: "Cancel job",
  labelForMany: "Cancel jobs",
  danger: true,
  start: (rows) =>
    ask({
      title: `Cancel ${these(rows, "job")}?`,
      content: [
        namesOf(rows),
        h(
          "p",
          {},
          "A cancelled job is deleted for every group and subscriber, and a worker that has it is told to stop.",
        ),
        h("p", {}, "This cannot be undone."),
      ],
      action: rows.length === 1 ? "Cancel job" : "Cancel jobs",
      dismissal: "Keep",
      danger: true,
      run: () => cancel(queue, group, rows).finally(onDone),
    }),
});

export const promoteAction = ({ queue, onDone }: Target, group: string, verb: "Run" | "Retry"): Action<Row> => ({
  label: `${verb} now`,
  start: (rows) =>
    ask({
      title: `${verb} ${these(rows, "job")} now?`,
      content: [
        namesOf(rows),
        h("p", {}, "The wait ends, and a worker can start at once. A job with a work key still waits its turn."),
      ],
      action: `${verb} now`,
      async run() {
        const { promoted, skipped } = await queue.promote(rows, { group }).finally(onDone);
        const others = skipped > 0 ? ` ${formatCount(skipped)} had stopped waiting.` : "";
        return `Made ${plural(promoted, "job")} ready.${others}`;
      },
    }),
});

async function release(queue: Queue, group: string, rows: readonly Row[]): Promise<string> {
  const wanted = new Set(rows.map(addressOf));
  const { reservations, more } = await queue.reservations({ group, limit: MAX_RESERVATIONS });
  const held = reservations.filter(({ partition, messageId: id }) => wanted.has(addressOf({ partition, id })));
  const released = held.length - (await queue.release(held)).stale.length;
  const reason = more ? `had ended, or lay beyond the first ${formatCount(MAX_RESERVATIONS)}` : "had ended";
  const others = released < rows.length ? ` ${plural(rows.length - released, "reservation")} ${reason}.` : "";
  return `Released ${plural(released, "job")}.${others}`;
}

export const releaseAction = ({ queue, onDone }: Target, group: string): Action<Row> => ({
  label: "Release",
  start: (rows) =>
    ask({
      title: `Release ${these(rows, "job")}?`,
      content: [
        namesOf(rows),
        h("p", {}, "Another worker can then take over. If the holder is still at work, a job is done twice."),
      ],
      action: "Release",
      run: () => release(queue, group, rows).finally(onDone),
    }),
});

/** With no rows, it is all of the queue's dead letters. */
export function askToRedrive({ queue, onDone }: Target, rows?: readonly Row[]): void {
  const subject = !rows ? "Each one, on every page and whatever the search," : rows.length === 1 ? "It" : "Each";
  ask({
    title: `Retry ${rows ? these(rows, "dead letter") : "all dead letters"}?`,
    content: [
      rows && namesOf(rows),
      h("p", {}, `${subject} is redriven to the group in which it failed, with a fresh count of attempts.`),
    ],
    action: "Retry",
    async run() {
      const { redriven, skipped } = await queue.redrive({ messages: rows }).finally(onDone);
      const stayed = ` ${formatCount(skipped)} stayed: not a dead letter, its queue or group is gone, or there is no room.`;
      return `Sent ${plural(redriven, "message")} back.${skipped > 0 ? stayed : ""}`;
    },
  });
}
