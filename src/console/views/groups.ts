import type { Queue } from "../../client/index.ts";
import { NOTHING } from "../format.ts";
import { poll } from "../polling.ts";
import { queueHref, UNFINISHED_STATES } from "../routes.ts";
import { ask } from "../ui/dialog.ts";
import { badge, box, button, type Child, h, section, userText } from "../ui/dom.ts";
import { Alert } from "../ui/notices.ts";
import { type Column, Table } from "../ui/table.ts";
import { DEFAULT_GROUP, type TabContext } from "../view.ts";
import { countIn, countLink, type Progress, STATE_TITLES, tally } from "./figures.ts";

const REFRESH_SECONDS = 2;

interface Group {
  name: string;
  paused: boolean;
  /** Undefined without the right to see it. */
  progress: Progress | undefined;
}

const figure = (title: string, cell: (progress: Progress) => Child): Column<Group> => ({
  title,
  kind: "number",
  cell: ({ progress }) => (progress ? cell(progress) : NOTHING),
});

function groupActions(queue: Queue, { name, paused }: Group, onDone: () => void): HTMLElement {
  const verb = paused ? "Resume" : "Pause";
  const askToPause = (): void =>
    ask({
      title: `${verb} this group?`,
      content: [h("p", {}, "Workers in ", userText(name), paused ? " get messages again." : " get no more messages.")],
      action: verb,
      async run() {
        await queue.groups.put(name, { paused: !paused });
        onDone();
        return paused ? "Group resumed." : "Group paused.";
      },
    });
  const loss = " is lost. A worker that uses the name again starts from the oldest message.";
  const askToDelete = (): void =>
    ask({
      title: "Delete this group?",
      content: [h("p", {}, "The progress of ", userText(name), loss)],
      action: "Delete",
      danger: true,
      async run() {
        await queue.groups.delete(name);
        onDone();
        return "Group deleted.";
      },
    });
  return box(
    "buttons compact",
    name !== DEFAULT_GROUP &&
      button("Delete", askToDelete, { ariaLabel: `Delete group ${name}`, className: "caution" }),
    button(verb, askToPause, { ariaLabel: `${verb} group ${name}` }),
  );
}

export function groupsTab({ queue, signal, latest, watch, refresh }: TabContext): HTMLElement {
  let settings: { name: string; paused: boolean | null }[] = [];
  const alert = new Alert();
  const onDone = (): void => {
    refresh();
    refreshList();
  };
  const groups = new Table<Group>("Groups", (group) => group.name, [
    {
      title: "Group",
      kind: "main",
      cell: ({ name, paused }) => box("labelled", userText(name), paused && badge("Paused", "warning")),
    },
    ...UNFINISHED_STATES.map((state) =>
      figure(STATE_TITLES[state], (progress) =>
        countLink(countIn(progress, state), state, queueHref(queue.name, "jobs", { state, group: progress.name })),
      ),
    ),
    figure("Acked", ({ totalAcked }) => tally(totalAcked)),
    figure("Lapsed", ({ totalLapsed }) => tally(totalLapsed)),
    figure("Expired", ({ totalExpired }) => tally(totalExpired, "unwell")),
    { title: "Actions", kind: "actions", cell: (group) => groupActions(queue, group, onDone) },
  ]);

  function show(): void {
    if (settings.length === 0) return;
    const progressOf = (name: string) => latest().stats?.groups.find((group) => group.name === name);
    groups.show(settings.map(({ name, paused }) => ({ name, paused: paused === true, progress: progressOf(name) })));
  }

  const refreshList = poll({
    seconds: REFRESH_SECONDS,
    signal,
    async step(signal) {
      settings = await queue.groups.list({ signal });
      show();
      alert.clear();
    },
    onError(error) {
      groups.stopLoading();
      alert.retrying(error);
    },
  });
  watch(show);

  return box("stack", alert.element, section("Groups", groups.element));
}
