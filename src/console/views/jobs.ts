import { ENDED_STATES, type Filter, queueHref, STATES, type State } from "../routes.ts";
import { box, button, h, update, userText } from "../ui/dom.ts";
import { select } from "../ui/form.ts";
import { noAccess } from "../ui/notices.ts";
import { searchBar } from "../ui/search-bar.ts";
import { DEFAULT_GROUP, isPushGroup, type Snapshot, type TabContext } from "../view.ts";
import { askToRedrive } from "./actions.ts";
import { deadLetters, holderOf } from "./dead-letters.ts";
import { countIn, mainGroupOf, STATE_TITLES, stateTally } from "./figures.ts";
import { jobList } from "./job-list.ts";
import { jobsIn } from "./job-states.ts";

const workersOf = ({ stats }: Snapshot): string[] =>
  stats?.groups.map(({ name }) => name).filter((name) => !isPushGroup(name)) ?? [];

/** Undefined if it is not known. Only some of the jobs that have ended are kept, so those have no count. */
function countOf({ info, stats }: Snapshot, state: State, group: string): number | undefined {
  if (state === "done" || state === "cancelled") return undefined;
  if (state === "dead") return info.holdsDeadLetters ? stats?.size : stats?.dead;
  const progress = stats?.groups.find(({ name }) => name === group);
  return progress && countIn(progress, state);
}

export function jobsTab(context: TabContext, filter: Filter): HTMLElement {
  const { session, queue, signal, may, latest, watch, refresh } = context;
  if (!may("read")) return box("card", noAccess(session, "this queue's jobs"));
  const { state = latest().info.holdsDeadLetters ? "dead" : "ready", group = mainGroupOf(latest().stats) } = filter;
  let { find = "" } = filter;
  const hrefWith = (change: Filter): string => queueHref(queue.name, "jobs", { state, group, find, ...change });

  const source = state === "dead" ? deadLetters(context) : jobsIn(context, state, group);
  const list = jobList(source, find, signal, refresh);
  const states = h("nav", { className: "states", ariaLabel: "States" });
  const groups = select("group", []);
  groups.onchange = () => location.assign(hrefWith({ group: groups.value }));
  const picker = h("label", { className: "inline" }, "Group", groups);
  const retryAll = button("Retry all", () => askToRedrive({ queue, onDone: list.restart }), { className: "trailing" });

  function show(snapshot: Snapshot): void {
    const linkTo = (other: State): HTMLElement => {
      const count = countOf(snapshot, other, group);
      const link = {
        className: "state",
        href: hrefWith({ state: other }),
        ariaCurrent: other === state ? "true" : null,
      };
      return h("a", link, STATE_TITLES[other], " ", count !== undefined && stateTally(count, other));
    };
    update(states, ...[...STATES, ...ENDED_STATES].map(linkTo));
    const names = [...new Set([DEFAULT_GROUP, ...workersOf(snapshot), group])];
    update(groups, ...names.map((name) => h("option", { value: name }, name)));
    groups.value = group;
    picker.hidden = state === "dead" || names.length === 1;
    retryAll.hidden = state !== "dead" || !may("manage", "read") || countOf(snapshot, state, group) === 0;
  }
  watch(show);

  function onSearch(typed: string): void {
    find = typed;
    history.replaceState(null, "", hrefWith({}));
    show(latest());
    list.search(find);
  }

  const holder = holderOf(context);
  const origin =
    holder === queue
      ? ["These failed in other queues."]
      : [
          "Those of every group, newest first. They are kept in ",
          h("a", { href: queueHref(holder.name) }, userText(holder.name)),
          ".",
        ];
  const toolbar = searchBar(
    { label: "Find by text or id", placeholder: "Text or id", value: find, onSearch },
    picker,
    retryAll,
  );
  const footnote = h(
    "p",
    { className: "footnote" },
    ...(state === "dead" ? origin : ["By partition, and then oldest first."]),
  );
  return box("stack", states, list.alert, box("card", toolbar, ...list.parts), footnote);
}
