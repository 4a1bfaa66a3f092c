import type { Command } from "commander";
import type { Client, QueueStats } from "../../client/index.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { plural, printLine, printTable } from "./output.ts";

type Figure = Exclude<keyof QueueStats["groups"][number], "name">;

const GROUP_COLUMNS: [heading: string, figure: Figure, when: "always" | "if any"][] = [
  ["READY", "ready", "always"],
  ["RESERVED", "reserved", "always"],
  ["DELAYED", "delayed", "always"],
  ["ACKED", "totalAcked", "always"],
  ["LAPSED", "totalLapsed", "always"],
  ["EXPIRED", "totalExpired", "always"],
  ["RETRYING", "retrying", "if any"],
  ["CANCELLED", "totalCancelled", "if any"],
  ["DEBOUNCED", "totalDebounced", "if any"],
];

export function addStatsCommand(program: Command): void {
  remoteAction(program.command("stats <queue>").description("show a queue's size and how its workers are doing"), show);
}

async function show(client: Client, options: CommonOptions, name: string): Promise<void> {
  const stats = await client.queue(name).stats();
  if (options.json) return printLine(JSON.stringify(stats));

  const oldest = stats.oldestAgeSeconds === null ? "" : `, the oldest ${age(stats.oldestAgeSeconds)} old`;
  await printLine(`${name} holds ${plural(stats.size, "message")}${oldest}.`);
  if (stats.dead > 0) await printLine(`It has ${plural(stats.dead, "dead letter")}.`);
  await printLine("");
  await printTable(
    ["PARTITION", "SIZE", "READY", "RESERVED", "DELAYED", "POSTED"],
    stats.partitions.map((row) => [row.partition, row.size, row.ready, row.reserved, row.delayed, row.totalMessages]),
  );
  if (stats.groups.length === 0) return;
  const columns = GROUP_COLUMNS.filter(
    ([, figure, when]) => when === "always" || stats.groups.some((group) => group[figure] > 0),
  );
  await printLine("");
  await printTable(
    ["GROUP", ...columns.map(([heading]) => heading)],
    // Version 1 does not count expiry.
    stats.groups.map((group) => [group.name, ...columns.map(([, figure]) => group[figure] ?? "-")]),
  );
}

function age(seconds: number): string {
  if (seconds < 120) return plural(Math.round(seconds), "second");
  if (seconds < 2 * 3600) return plural(Math.round(seconds / 60), "minute");
  if (seconds < 2 * 86_400) return plural(Math.round(seconds / 3600), "hour");
  return plural(Math.round(seconds / 86_400), "day");
}
