import type { Message, Queue } from "../../client/index.ts";
import type { Right } from "../../client/types.ts";
import { messageMentions } from "../bodies.ts";
import { isError } from "../errors.ts";
import { formatCount, NOTHING } from "../format.ts";
import { describeQueue } from "../queue-info.ts";
import { newestThat } from "../reading.ts";
import { moment, userText } from "../ui/dom.ts";
import { placeholder } from "../ui/notices.ts";
import type { Column } from "../ui/table.ts";
import type { TabContext } from "../view.ts";
import { askToRedrive, deleteAction, editAction } from "./actions.ts";
import type { JobSource } from "./job-list.ts";
import { asRows, type Row } from "./rows.ts";

const COLUMNS: Column<Row>[] = [
  { title: "Group", cell: ({ message }) => userText(message?.deadLetter?.group ?? NOTHING) },
  { title: "Attempts", kind: "number", cell: ({ message }) => formatCount(message?.deadLetter?.reservedCount ?? 0) },
  {
    title: "Failed",
    kind: "number",
    cell: ({ message }) => message?.deadLetter && moment(message.deadLetter.failedAt),
  },
];

/** The queue that keeps a queue's dead letters. A dead-letter queue shows the ones that it holds. */
export function holderOf({ session, queue, latest }: TabContext): Queue {
  const { holdsDeadLetters, deadLettersIn = queue.name } = latest().info;
  return holdsDeadLetters ? queue : session.client.queue(deadLettersIn);
}

export function deadLetters(context: TabContext): JobSource {
  const { session, queue, may } = context;
  const holder = holderOf(context);
  let there: Awaited<ReturnType<typeof describeQueue>> | undefined;
  const mayThere = (...needed: Right[]): boolean => needed.every((right) => there?.rights.includes(right));
  // Several queues can share one dead-letter queue.
  const belongs = ({ deadLetter }: Message): boolean =>
    deadLetter !== undefined && (holder === queue || deadLetter.queue === queue.name);
  const whenEmpty = (): HTMLElement => placeholder("No dead letters", "A job that workers give up on is listed here.");

  return {
    label: "Dead letters",
    holder,
    refreshSeconds: 5,
    columns: COLUMNS,
    firstPage:
      ({ value: words }) =>
      async (signal) => {
        there = await describeQueue(session, holder, signal);
        const isWanted = async (letter: Message) =>
          belongs(letter) && (!words || (await messageMentions(letter, words)));
        return await asRows(newestThat(holder, there.info.partitions, isWanted))(signal);
      },
    actions: (onDone) =>
      [
        may("manage", "read") && {
          label: "Retry",
          start: (rows: readonly Row[]) => askToRedrive({ queue, onDone }, rows),
        },
        there !== undefined && mayThere("manage", "post") && editAction({ queue: holder, onDone }, there.info),
        mayThere("consume") && deleteAction({ queue: holder, onDone }),
      ].filter((action) => action !== false),
    whenEmpty,
    excuse(error) {
      if (isError(error, "queue_not_found")) return whenEmpty();
      if (!isError(error, "forbidden")) return undefined;
      const reason = `, which this key is not for, or whose principles do not include app:${session.application}.`;
      return placeholder("No access to the dead letters", "They are kept in ", userText(holder.name), reason);
    },
  };
}
