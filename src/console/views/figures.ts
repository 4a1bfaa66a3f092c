import type { QueueStats } from "../../client/index.ts";
import { formatCount } from "../format.ts";
import { queueHref, type STATES, type State, type UNFINISHED_STATES } from "../routes.ts";
import { h } from "../ui/dom.ts";
import { DEFAULT_GROUP, isPushGroup } from "../view.ts";

export type Progress = QueueStats["groups"][number];

export const STATE_TITLES: Record<State, string> = {
  ready: "Ready",
  reserved: "Reserved",
  delayed: "Delayed",
  retrying: "Retrying",
  dead: "Dead",
  done: "Done",
  cancelled: "Cancelled",
};

const TONES: Partial<Record<State, string>> = { retrying: "unwell", dead: "failed" };

/** The API counts retries among the delayed. Here each job is in one state. */
export const countIn = (figures: Progress, state: (typeof UNFINISHED_STATES)[number]): number =>
  figures[state] - (state === "delayed" ? figures.retrying : 0);

/** A count that draws the eye only if it is of failures, and there are some. */
export const tally = (count: number, tone = ""): HTMLElement =>
  h("span", { className: count > 0 ? tone : "none" }, formatCount(count));

export const stateTally = (count: number, state: State): HTMLElement => tally(count, TONES[state]);

/** A count that leads to its jobs. */
export const countLink = (count: number, state: State, href: string): HTMLElement =>
  count === 0 ? tally(0) : h("a", { className: "count", href }, stateTally(count, state));

/** Beside other groups or subscribers, a default group that no one works in would show a backlog for ever. */
function groupsInUse({ groups }: QueueStats): Progress[] {
  const isUnused = ({ name, totalReserved, totalAcked }: Progress): boolean =>
    name === DEFAULT_GROUP && totalReserved + totalAcked === 0;
  return groups.length === 1 ? groups : groups.filter((group) => !isUnused(group));
}

/** The group of workers to show when none was chosen. */
export const mainGroupOf = (stats: QueueStats | undefined): string =>
  (stats && groupsInUse(stats).find(({ name }) => !isPushGroup(name))?.name) ?? DEFAULT_GROUP;

export const totalOf = (stats: QueueStats, read: (group: Progress) => number): number =>
  groupsInUse(stats).reduce((sum, group) => sum + read(group), 0);

/** A queue's jobs in one state, over its groups and subscribers. It leads to whichever has the most. */
export function stateLink(queue: string, stats: QueueStats, state: (typeof STATES)[number]): HTMLElement {
  if (state === "dead") return countLink(stats.dead, state, queueHref(queue, "jobs", { state }));
  const count = (group: Progress): number => countIn(group, state);
  const group = groupsInUse(stats).toSorted((first, second) => count(second) - count(first))[0]?.name ?? DEFAULT_GROUP;
  const href = isPushGroup(group) ? queueHref(queue, "subscribers") : queueHref(queue, "jobs", { state, group });
  return countLink(totalOf(stats, count), state, href);
}
