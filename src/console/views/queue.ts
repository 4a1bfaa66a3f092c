import type { Queue } from "../../client/index.ts";
import type { Right } from "../../client/types.ts";
import { isError, unless } from "../errors.ts";
import { History } from "../history.ts";
import { poll } from "../polling.ts";
import { describeQueue } from "../queue-info.ts";
import { type QueueRoute, queueHref, queuesHref, TABS, type Tab } from "../routes.ts";
import type { Session } from "../session.ts";
import { ask } from "../ui/dialog.ts";
import { box, button, h, heading, update, userText } from "../ui/dom.ts";
import { Alert, loading, placeholder } from "../ui/notices.ts";
import type { Snapshot, TabContext, View } from "../view.ts";
import { groupsTab } from "./groups.ts";
import { jobsTab } from "./jobs.ts";
import { messagesTab } from "./messages.ts";
import { overviewTab } from "./overview.ts";
import { askForMessage } from "./post.ts";
import { badgesOf } from "./queues.ts";
import { schedulesTab } from "./schedules.ts";
import { settingsTab } from "./settings.ts";
import { subscribersTab } from "./subscribers.ts";

const REFRESH_SECONDS = 2;

/** A key is shown the tabs that its scope has the rights for. */
const TAB_DETAILS: Record<Tab, { title: string; needs: Right[] }> = {
  overview: { title: "Overview", needs: ["read"] },
  jobs: { title: "Jobs", needs: ["read"] },
  messages: { title: "Messages", needs: ["read"] },
  groups: { title: "Groups", needs: ["manage"] },
  subscribers: { title: "Subscribers", needs: ["manage", "read"] },
  schedules: { title: "Schedules", needs: ["manage"] },
  settings: { title: "Settings", needs: [] },
};

function askToPause(queue: Queue, paused: boolean, onDone: () => void): void {
  const effect = paused
    ? " will give nothing to workers or subscribers until it is resumed. Posts and reads go on."
    : " will give its messages to workers and subscribers again.";
  ask({
    title: paused ? "Pause this queue?" : "Resume this queue?",
    content: [h("p", {}, userText(queue.name), effect)],
    action: paused ? "Pause" : "Resume",
    async run() {
      await queue.update({ paused });
      onDone();
      return paused ? "Queue paused." : "Queue resumed.";
    },
  });
}

/** The page of one queue. It keeps the queue's settings and figures fresh for whichever tab is open. */
export function queueView(session: Session, firstRoute: QueueRoute, signal: AbortSignal): View {
  const queue = session.client.queue(firstRoute.name);
  const history = new History();
  const listeners = new Set<(snapshot: Snapshot) => void>();
  const offered = TABS.filter((tab) => TAB_DETAILS[tab].needs.every((right) => session.rights.includes(right)));
  let route = firstRoute;
  let snapshot: Snapshot | undefined;
  let tabLifetime = new AbortController();

  const alert = new Alert();
  const badges = box("labelled");
  const actions = box("buttons");
  const tabs = h("nav", { className: "tabs", ariaLabel: "Sections of this queue" });
  const panel = h("div", { className: "panel", tabIndex: -1 }, loading());

  function closeTab(): void {
    tabLifetime.abort();
    listeners.clear();
  }

  function openTab(first: Snapshot): void {
    closeTab();
    tabLifetime = new AbortController();
    const latest = (): Snapshot => snapshot ?? first;
    const watch: TabContext["watch"] = (listener) => {
      listeners.add(listener);
      listener(latest());
    };
    const may: TabContext["may"] = (...rights) => rights.every((right) => first.rights.includes(right));
    const context: TabContext = { session, queue, signal: tabLifetime.signal, may, latest, watch, refresh };
    const render: Record<Tab, () => HTMLElement> = {
      overview: () => overviewTab(context, history),
      jobs: () => jobsTab(context, route),
      messages: () => messagesTab(context, route.find ?? ""),
      groups: () => groupsTab(context),
      subscribers: () => subscribersTab(context),
      schedules: () => schedulesTab(context),
      settings: () => settingsTab(context),
    };
    const current = offered.includes(route.tab) ? route.tab : (offered[0] ?? "settings");
    const linkTo = (tab: Tab): HTMLElement =>
      h(
        "a",
        { href: queueHref(queue.name, tab), ariaCurrent: tab === current ? "page" : null },
        TAB_DETAILS[tab].title,
      );
    const hadFocus = panel.contains(document.activeElement);
    update(tabs, ...offered.map(linkTo));
    panel.replaceChildren(render[current]());
    if (hadFocus) panel.focus({ preventScroll: true });
  }

  function show(next: Snapshot): void {
    const isNew =
      !snapshot || `${snapshot.rights}` !== `${next.rights}` || +snapshot.info.created !== +next.info.created;
    const { info, rights, stats } = next;
    snapshot = next;
    if (isNew) history.samples = [];
    if (stats) history.record(stats, performance.now() / 1000);
    update(badges, ...badgesOf(info));
    update(
      actions,
      rights.includes("manage") &&
        button(info.paused ? "Resume" : "Pause", () => askToPause(queue, !info.paused, refresh)),
      rights.includes("post") &&
        button("Post a message", () => askForMessage(queue, refresh), { className: "primary" }),
    );
    if (isNew) openTab(next);
    else for (const listener of listeners) listener(next);
  }

  function showInstead(title: string, detail: string): void {
    snapshot = undefined;
    closeTab();
    alert.clear();
    for (const part of [badges, actions, tabs]) update(part);
    update(panel, box("card", placeholder(title, detail)));
  }

  const refresh = poll({
    seconds: REFRESH_SECONDS,
    signal,
    async step(signal) {
      const { info, rights } = await describeQueue(session, queue, signal);
      const stats = rights.includes("read") ? await unless("forbidden", queue.stats({ signal })) : undefined;
      alert.clear();
      show({ info, rights, stats });
    },
    onError(error) {
      if (isError(error, "queue_not_found")) {
        return showInstead("There is no such queue", "It was deleted, or has not been created yet.");
      }
      if (isError(error, "forbidden")) return showInstead("No access to this queue", "This key is for other queues.");
      if (!snapshot) update(panel);
      alert.retrying(error);
    },
  });
  signal.addEventListener("abort", closeTab);

  const back = h("a", { className: "back", href: queuesHref() }, "All queues");
  const title = box("title", box("labelled", heading(userText(queue.name)), badges), actions);
  return {
    title: queue.name,
    element: box("stack", box("", back, title), tabs, alert.element, panel),
    navigate(next) {
      if (next.page !== "queue" || next.name !== queue.name) return false;
      route = next;
      if (snapshot) openTab(snapshot);
      return true;
    },
  };
}
