import type { Client, QueueInfo, QueueStats } from "../../client/index.ts";
import { isError } from "../errors.ts";
import { formatDuration, NOTHING } from "../format.ts";
import { poll } from "../polling.ts";
import { type QueuesRoute, queueHref, queuesHref, STATES } from "../routes.ts";
import type { Session } from "../session.ts";
import { ask } from "../ui/dialog.ts";
import { badge, box, button, type Child, h, heading, userText } from "../ui/dom.ts";
import { field, input } from "../ui/form.ts";
import { Alert, placeholder } from "../ui/notices.ts";
import { Pager } from "../ui/pager.ts";
import { type Column, Table } from "../ui/table.ts";
import type { View } from "../view.ts";
import { STATE_TITLES, stateLink, tally, totalOf } from "./figures.ts";

const PAGE_QUEUES = 25;
const REFRESH_SECONDS = 5;
const STATS_AT_ONCE = 4;
const TYPING_PAUSE_MS = 200;

interface Row {
  info: QueueInfo;
  /** Undefined until they arrive. */
  stats: QueueStats | "forbidden" | undefined;
}

export const badgesOf = (info: QueueInfo): Child[] => [
  info.paused && badge("Paused", "warning"),
  info.type === "public" && badge("Public"),
  info.holdsDeadLetters && badge("Dead letters"),
];

const figure = (title: string, cell: (stats: QueueStats, queue: string) => Child): Column<Row> => ({
  title,
  kind: "number",
  cell: ({ info, stats }) => (stats === undefined ? "…" : stats === "forbidden" ? NOTHING : cell(stats, info.name)),
});

const LISTED: Column<Row>[] = [
  {
    title: "Queue",
    kind: "main",
    cell: ({ info, stats }) =>
      box(
        "labelled",
        h("a", { href: queueHref(info.name) }, userText(info.name)),
        ...badgesOf(info),
        stats === "forbidden" && badge("No access"),
      ),
  },
  // The listing's count is the owner's to see even when the stats are not.
  { title: "Size", kind: "number", cell: ({ info }) => tally(info.count ?? 0) },
];

const FIGURES: Column<Row>[] = [
  ...STATES.map((state) => figure(STATE_TITLES[state], (stats, queue) => stateLink(queue, stats, state))),
  figure("Expired", (stats) =>
    tally(
      totalOf(stats, (group) => group.totalExpired),
      "unwell",
    ),
  ),
  figure("Oldest", (stats) => formatDuration(stats.oldestAgeSeconds)),
];

/** A page of queues and, if there is more, the first of the next page. */
async function listPage(client: Client, prefix: string, offset: string | undefined, signal: AbortSignal) {
  const queues: QueueInfo[] = [];
  for await (const info of client.queues({ prefix, offset, pageSize: PAGE_QUEUES + 1, includeCount: true, signal })) {
    if (queues.length === PAGE_QUEUES) return { queues, next: info.name };
    queues.push(info);
  }
  return { queues, next: undefined };
}

async function fillStats(client: Client, rows: readonly Row[], signal: AbortSignal): Promise<void> {
  const waiting = rows.values();
  const work = async (): Promise<void> => {
    for (const row of waiting) {
      try {
        row.stats = await client.queue(row.info.name).stats({ signal });
      } catch (error) {
        if (isError(error, "forbidden")) row.stats = "forbidden";
        else if (!isError(error, "queue_not_found")) throw error;
      }
    }
  };
  await Promise.all(Array.from({ length: STATS_AT_ONCE }, work));
}

function askForNewQueue(client: Client): void {
  const name = input("queue_name", { required: true });
  ask({
    title: "New queue",
    content: [field("Name", name, "It starts with one partition and the default settings.")],
    action: "Create",
    async run() {
      const { existed } = await client.queue(name.value).create();
      location.hash = queueHref(name.value);
      return existed ? "That queue already exists." : "Queue created.";
    },
  });
}

export function queuesView({ client, rights }: Session, route: QueuesRoute, signal: AbortSignal): View {
  let { prefix } = route;
  let rows: Row[] = [];
  const alert = new Alert();
  const hasFigures = rights.includes("read");
  const table = new Table<Row>("Queues", (row) => row.info.name, hasFigures ? [...LISTED, ...FIGURES] : LISTED);
  const pager = new Pager<string>("Previous", "Next", () => refresh());

  const whenEmpty = (): HTMLElement => {
    if (pager.page !== undefined) return placeholder("No more queues");
    if (prefix) return placeholder("No queue matches", "No name starts with ", userText(prefix), ". Case matters.");
    return placeholder("No queues yet", ...(create ? ["Create one here, or through the API."] : []));
  };

  const refresh = poll({
    seconds: REFRESH_SECONDS,
    signal,
    async step(signal) {
      const { queues, next } = await listPage(client, prefix, pager.page, signal);
      rows = queues.map((info) => ({ info, stats: rows.find((row) => row.info.name === info.name)?.stats }));
      table.show(rows, whenEmpty());
      pager.offer(next);
      if (hasFigures) await fillStats(client, rows, signal);
      table.show(rows, whenEmpty());
      alert.clear();
    },
    onError(error) {
      table.stopLoading();
      alert.retrying(error);
    },
  });

  const search = input("prefix", { type: "search", value: prefix, ariaLabel: "Search queues by the start of a name" });
  search.placeholder = "Name starts with…";
  let typing: ReturnType<typeof setTimeout> | undefined;
  signal.addEventListener("abort", () => clearTimeout(typing));
  search.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      prefix = search.value;
      history.replaceState(null, "", queuesHref(prefix));
      pager.reset();
      refresh();
    }, TYPING_PAUSE_MS);
  };

  const create =
    rights.includes("manage") && button("New queue", () => askForNewQueue(client), { className: "primary" });
  const element = box(
    "stack",
    box("title", heading("Queues"), box("buttons", create)),
    alert.element,
    box("card", h("search", { className: "toolbar" }, search), table.element, pager.element),
  );
  return { title: "Queues", element };
}
