import { rmSync } from "node:fs";
import type { Database } from "better-sqlite3";
import { openDatabase } from "./database.ts";
import { isCorrupt } from "./failures.ts";

/** Every table but `segments`, which can be worked out again. */
const TABLES = ["lanes", "runs", "records", "claims", "receipts", "ledger_pages", "timers", "deliveries", "chunks"];

const LANES = "SELECT id, queue, partition, kind FROM damaged.lanes";
const LANES_ONLY_IN_INDEX = `${LANES} INDEXED BY sqlite_autoindex_lanes_1 EXCEPT ${LANES} NOT INDEXED`;

/**
 * Gives a file new pages, for damage that SQLite cannot clear away in place, such as a zeroed page of an index. The rows
 * go to a new file, which is copied back in one transaction. It throws, and changes nothing, if a row cannot be read.
 */
export async function rebuild(path: string): Promise<void> {
  const scratch = `${path}-repair`;
  const removeScratch = (): void => {
    for (const suffix of ["", "-wal", "-shm"]) rmSync(scratch + suffix, { force: true });
  };
  removeScratch();
  const fresh = openDatabase(scratch, { serving: false });
  try {
    fresh.prepare("ATTACH ? AS damaged").run(path);
    copyRows(fresh);
    fresh.exec("DETACH damaged");
    await fresh.backup(path);
  } finally {
    fresh.close();
    removeScratch();
  }
}

function copyRows(fresh: Database): void {
  // Nothing says which of the two is right, and a copy would keep only the table.
  if (ifReadable(() => fresh.prepare(LANES_ONLY_IN_INDEX).get())) throw new Error("its list of partitions is damaged");

  // Without a WHERE, SQLite would copy the indexes as they are.
  const copy = (table: string): unknown =>
    fresh.exec(`INSERT INTO main.${table} SELECT * FROM damaged.${table} NOT INDEXED WHERE true`);
  // First, so that its triggers find no lane to add to.
  ifReadable(() => copy("segments"));
  for (const table of TABLES) copy(table);
  fresh.exec("DELETE FROM main.sqlite_sequence");
  copy("sqlite_sequence");

  // A page that was written in another's place repeats its own runs, and has destroyed the other's.
  const repeated = fresh.prepare("SELECT 1 FROM main.runs GROUP BY lane, last_id HAVING count(*) > 1").get();
  if (repeated) throw new Error("a page of its messages has been overwritten");
}

function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!isCorrupt(error)) throw error;
    return undefined;
  }
}
