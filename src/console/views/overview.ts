import type { QueueStats } from "../../client/index.ts";
import { formatCount, formatDuration } from "../format.ts";
import type { History } from "../history.ts";
import { STATES } from "../routes.ts";
import { chart, type Series } from "../ui/chart.ts";
import { box, facts, h, section, update } from "../ui/dom.ts";
import { noAccess } from "../ui/notices.ts";
import { type Column, Table } from "../ui/table.ts";
import type { TabContext } from "../view.ts";
import { busyKeys } from "./busy-keys.ts";
import { STATE_TITLES, stateLink, tally, totalOf } from "./figures.ts";

type Partition = QueueStats["partitions"][number];

const SIZE: Series[] = [{ label: "Messages", read: (sample) => sample.size }];
const RATES: Series[] = [
  { label: "Posted", read: (sample) => sample.postedPerSecond },
  { label: "Acked", read: (sample) => sample.ackedPerSecond },
];

const FIGURES: [string, (stats: Omit<Partition, "partition">) => string][] = [
  ["Size", (stats) => formatCount(stats.size)],
  ["Ready", (stats) => formatCount(stats.ready)],
  ["Reserved", (stats) => formatCount(stats.reserved)],
  ["Delayed or retrying", (stats) => formatCount(stats.delayed)],
  ["Oldest", (stats) => formatDuration(stats.oldestAgeSeconds)],
  ["Ever posted", (stats) => formatCount(stats.totalMessages)],
];

const COLUMNS: Column<Partition>[] = [
  { title: "Partition", kind: "main", cell: ({ partition }) => `Partition ${partition}` },
  ...FIGURES.map(([title, cell]): Column<Partition> => ({ title, kind: "number", cell })),
];

function tilesOf(queue: string, stats: QueueStats): HTMLElement[] {
  const states = STATES.map((state) => [STATE_TITLES[state], stateLink(queue, stats, state)] as const);
  const totals = [
    ["Size", formatCount(stats.size)],
    ["Oldest", formatDuration(stats.oldestAgeSeconds)],
    ["Ever posted", formatCount(stats.totalMessages)],
    ["Acked", formatCount(totalOf(stats, (group) => group.totalAcked))],
    [
      "Expired",
      tally(
        totalOf(stats, (group) => group.totalExpired),
        "unwell",
      ),
    ],
  ] as const;
  return [facts(states, "tiles"), facts(totals, "tiles lesser")];
}

export function overviewTab(context: TabContext, history: History): HTMLElement {
  const { session, queue, latest, watch } = context;
  if (!latest().stats) return box("card", noAccess(session, "this queue's figures"));
  const tiles = box("card");
  const charts = box("charts");
  const table = new Table<Partition>("Partitions", ({ partition }) => String(partition), COLUMNS);
  const partitions = section("Partitions", table.element);

  watch(({ stats }) => {
    if (!stats) return;
    update(tiles, ...tilesOf(queue.name, stats));
    update(charts, chart("Size", history.samples, SIZE), chart("Rate per second", history.samples, RATES));
    table.show(stats.partitions);
    partitions.hidden = stats.partitions.length === 1;
  });

  const note =
    "Charts begin when you open the queue. Jobs are added up over groups and subscribers, but a partition's are those of the default group.";
  return box("stack", tiles, charts, ...busyKeys(context), partitions, h("p", { className: "footnote" }, note));
}
