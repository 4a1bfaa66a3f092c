import { existsSync } from "node:fs";
import type { Command } from "commander";
import { sqlitePathOf } from "../store/open.ts";
import { addSettingFlags, type Flags, loadConfiguration } from "./configuration.ts";
import { plural, printLine } from "./remote/output.ts";

export function addCheckCommand(program: Command): void {
  addSettingFlags(program.command("check").description("Read all of a SQLite store, and list what is damaged"), [
    "store",
  ])
    .option("--repair", "Rebuild indexes, and move damaged messages to a file beside the store. Stop the server first")
    .action(check);
}

async function check({ repair, ...flags }: Flags & { repair?: boolean }): Promise<void> {
  const path = sqlitePathOf(loadConfiguration(flags).settings.store);
  if (path === undefined) {
    throw new Error("Only a sqlite: store can be checked. Cassandra has checksums of its own: see `nodetool verify`.");
  }
  if (!existsSync(path)) throw new Error(`There is no store at ${path}. Give the server's --store or --config.`);

  const { checkDatabase, repairDatabase } = await import("../store/sqlite/maintenance.ts");
  const { damage, hasChecksums } = await checkDatabase(path);
  for (const text of damage) await printLine(text);
  if (damage.length === 0) {
    const caveat = hasChecksums ? "" : " It is from version 1, so its messages have no checksums to compare.";
    return printLine(`${path} is sound.${caveat}`);
  }
  if (!repair) {
    throw new Error(`${path} is damaged. Restore a backup, or stop the server and run \`pigeonhole check --repair\`.`);
  }

  const salvagePath = `${path}-damaged.jsonl`;
  const removed = await repairDatabase(path, salvagePath);
  if (removed > 0) await printLine(`Moved ${plural(removed, "damaged piece")} to ${salvagePath}.`);
  const [left] = (await checkDatabase(path)).damage;
  if (left !== undefined) throw new Error(`Some damage cannot be repaired (${left}). Restore a backup.`);
  await printLine(`${path} is repaired. A group whose progress was damaged starts again from the oldest message.`);
  if (damage.some((text) => text.endsWith("the list of schedules is damaged"))) {
    await printLine("A damaged list of schedules is now empty. PUT that queue's schedules again.");
  }
  if (damage.some((text) => text.endsWith("the list of blobs is damaged"))) {
    await printLine("That queue's messages keep their blobs, whose space only an export and an import will now free.");
  }
}
