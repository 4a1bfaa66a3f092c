// The lists of a group's jobs that the server keeps by state.

import type { Queue } from "../../client/index.ts";
import { mentions } from "../bodies.ts";
import { isError, unless } from "../errors.ts";
import { formatCount, NOTHING } from "../format.ts";
import { addressOf, PAGE_MESSAGES, type PageLoader, READS_PER_SEARCH, withId } from "../reading.ts";
import { queueHref, type State } from "../routes.ts";
import type { Action } from "../ui/action-table.ts";
import { h, moment } from "../ui/dom.ts";
import { placeholder } from "../ui/notices.ts";
import type { Column } from "../ui/table.ts";
import type { TabContext } from "../view.ts";
import { cancelAction, editAction, promoteAction, releaseAction } from "./actions.ts";
import { STATE_TITLES } from "./figures.ts";
import type { JobSource } from "./job-list.ts";
import { type Row, rowOf } from "./rows.ts";

const JOBS_PER_SEARCH_READ = 500;

type ListedState = Exclude<State, "dead">;

const timeColumn = (title: string, read: (row: Row) => Date | null | undefined): Column<Row> => ({
  title,
  kind: "number",
  cell(row) {
    const at = read(row);
    return at ? moment(at) : NOTHING;
  },
});

const ATTEMPTS: Column<Row> = {
  title: "Attempts",
  kind: "number",
  cell: ({ status }) => formatCount(status?.attempts ?? 0),
};
const PROGRESS: Column<Row> = {
  title: "Progress",
  kind: "number",
  cell: ({ status }) =>
    status?.progress === null ? NOTHING : h("code", { className: "brief" }, JSON.stringify(status?.progress)),
};
const POSTED = timeColumn("Posted", ({ message }) => message?.postedAt);
const ENDED = timeColumn("Ended", ({ status }) => status?.endedAt);
const dueAt = ({ status }: Row): Date | null | undefined => status?.nextTryAt;

const ONLY_KEPT = "A job that has ended is listed only if it was posted with keep_result.";

const LISTS: Record<ListedState, { columns: Column<Row>[]; whenEmpty: [title: string, ...detail: string[]] }> = {
  ready: { columns: [ATTEMPTS, POSTED], whenEmpty: ["No job is ready"] },
  reserved: { columns: [PROGRESS, ATTEMPTS, POSTED], whenEmpty: ["No job is reserved"] },
  delayed: { columns: [POSTED, timeColumn("Due", dueAt)], whenEmpty: ["No job is delayed"] },
  retrying: { columns: [ATTEMPTS, timeColumn("Next try", dueAt)], whenEmpty: ["No job is waiting to retry"] },
  done: { columns: [ATTEMPTS, ENDED], whenEmpty: ["No finished job is kept", ONLY_KEPT] },
  cancelled: { columns: [ATTEMPTS, ENDED], whenEmpty: ["No cancelled job is kept", ONLY_KEPT] },
};

interface Listing {
  queue: Queue;
  state: ListedState;
  group: string;
  words: string;
}

/**
 * A search reads many jobs at once, so its page may end in the middle of a read. The next page repeats that read, and
 * passes over what was `shown`.
 */
function pages(listing: Listing, from?: string, shown: ReadonlySet<string> = new Set()): PageLoader<Row> {
  const { queue, state, group, words } = listing;
  const limit = words ? JOBS_PER_SEARCH_READ : PAGE_MESSAGES;
  return async (signal) => {
    const rows: Row[] = [];
    let cursor = from;
    for (let reads = 0; reads < READS_PER_SEARCH && rows.length < PAGE_MESSAGES; reads++) {
      const page = await queue.jobs({ state, group, limit, cursor, signal });
      for (const job of page.jobs) {
        if (shown.has(addressOf(job)) || (words && !(await mentions(job, words)))) continue;
        if (rows.length === PAGE_MESSAGES) {
          return { messages: rows, next: pages(listing, cursor, new Set([...shown, ...rows.map(addressOf)])) };
        }
        rows.push(await rowOf(job, job.message, job));
      }
      if (!page.more) return { messages: rows, next: undefined };
      cursor = page.cursor;
    }
    return { messages: rows, next: pages(listing, cursor) };
  };
}

export function jobsIn({ queue, may, latest }: TabContext, state: ListedState, group: string): JobSource {
  const { columns, whenEmpty } = LISTS[state];
  const hasEnded = state === "done" || state === "cancelled";
  function actions(onDone: () => void): Action<Row>[] {
    if (hasEnded) return [];
    const target = { queue, onDone };
    const steering = [
      state === "reserved" && releaseAction(target, group),
      state === "delayed" && promoteAction(target, group, "Run"),
      state === "retrying" && promoteAction(target, group, "Retry"),
    ];
    return [
      ...(may("consume") ? steering : []),
      state !== "reserved" && may("manage", "post") && editAction(target, latest().info),
      may("consume") && cancelAction(target, group),
    ].filter((action) => action !== false);
  }

  let elsewhere: HTMLElement | undefined;
  /** Looks a job up, where a scan might take many pages to reach it. */
  function byId(id: string): PageLoader<Row> {
    return async (signal) => {
      const rows: Row[] = [];
      for (const message of (await withId(queue, latest().info.partitions, id)(signal)).messages) {
        const status = await unless("not_found", queue.status(message, { group, signal }));
        if (status?.state === state) rows.push(await rowOf(message, message, status));
        else if (status) {
          const href = queueHref(queue.name, "jobs", { state: status.state, group, find: id });
          elsewhere = placeholder(
            "That job is in another state",
            h("a", { href }, `Show it under ${STATE_TITLES[status.state]}`),
          );
        }
      }
      return { messages: rows, next: undefined };
    };
  }

  return {
    label: `${STATE_TITLES[state]} jobs`,
    holder: queue,
    refreshSeconds: 2,
    columns,
    firstPage({ kind, value: words }) {
      elsewhere = undefined;
      return !hasEnded && kind === "id" ? byId(words) : pages({ queue, state, group, words });
    },
    elsewhere: () => elsewhere,
    actions,
    whenEmpty: () => placeholder(...whenEmpty),
    excuse(error) {
      if (latest().info.consistency === "weak")
        return placeholder("A weak queue has no workers", "See its messages instead.");
      return isError(error, "not_found") ? placeholder("There is no such group") : undefined;
    },
  };
}
