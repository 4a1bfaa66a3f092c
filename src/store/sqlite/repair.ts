import type { Database } from "better-sqlite3";
import { BEGINNING, END, formatId } from "../../model/ids.ts";
import { findDamage, structureOf } from "./check.ts";
import { Connection } from "./connection.ts";
import { isCorrupt } from "./failures.ts";
import { type Place, RUN, type RunRow, Runs } from "./runs.ts";
import { emptyZone, UNEXPIRED, ZoneMap } from "./zone-map.ts";

/** Indexes that hold nothing of their own. The one of `lanes` is left, since it may be the only true copy. */
const REINDEXED = ["runs", "segments", "claims", "receipts", "ledger_pages", "deliveries", "chunks"];

const BYTES_OF_RUN = "SELECT CAST(coalesce(packed, body) AS BLOB) FROM runs WHERE rowid = ?";
const STRAY_RUNS = "SELECT rowid FROM runs WHERE lane NOT IN (SELECT id FROM lanes UNION SELECT lane FROM segments)";
const DROP_LEDGER = "DELETE FROM ledger_pages WHERE queue = ? AND ledger = ?";
const RESET_LANE = `UPDATE lanes SET size = 0,
  last_id = max(last_id, coalesce((SELECT max(last_id) FROM runs WHERE lane = @lane), '')) WHERE id = @lane`;

interface Totals {
  total: number;
  expired: number;
  unexpired: number;
  size: number;
}

/**
 * One of the three is wrong, and nothing says which. One that is impossible is worked out from the others. Failing that it
 * is taken to be `total`, which changes most often.
 */
function balanced({ total, expired, unexpired, size }: Totals): Pick<Totals, "total" | "expired"> {
  if (unexpired >= size && unexpired <= total && (expired < 0 || expired > total - size)) {
    return { total, expired: total - unexpired };
  }
  const kept = Math.max(0, expired);
  return { total: Math.max(unexpired < size ? total : unexpired + kept, size + kept), expired: kept };
}

/** What a repair takes out of the file. */
export interface Salvage {
  /** Absent when the run is too damaged to say. */
  message_id?: string;
  partition: number;
  base64: string;
}

/** Rebuilds the indexes in place. False, with nothing changed, if the file's structure is damaged beyond that. */
export function reindex(database: Database): boolean {
  database.exec("BEGIN IMMEDIATE");
  try {
    for (const table of REINDEXED) database.exec(`REINDEX ${table}`);
    const isSound = [...structureOf(database)].length === 0;
    if (isSound) database.exec("COMMIT");
    return isSound;
  } catch (error) {
    if (!isCorrupt(error)) throw error;
    return false;
  } finally {
    if (database.inTransaction) database.exec("ROLLBACK");
  }
}

/**
 * Makes a file whose structure is sound as whole as it can. It rebuilds summaries, removes damaged messages, and starts
 * again the groups whose progress is damaged. `keep` is given what it removes, before the commit.
 */
export function repair(database: Database, keep: (salvage: readonly Salvage[]) => void): void {
  const connection = new Connection(database);
  const [runs, zones] = [new Runs(connection), new ZoneMap(connection)];
  const salvage: Salvage[] = [];
  // Inserted last, so that none takes the number of a row that is still to be looked at.
  const rewritten: Parameters<Runs["insert"]>[] = [];

  /** A run's checksum is seeded with its lane, so one that has strayed decodes only in the lane that misses it. */
  function rewriteRun(rowid: number, storedIn: Place | undefined, damagedLanes: readonly Place[]): void {
    const row = database.prepare<[number], RunRow>(`${RUN} WHERE rowid = ?`).raw().get(rowid);
    if (!row) return;
    const candidates = [...(storedIn ? [storedIn] : []), ...(row[4] === null ? [] : damagedLanes)];
    const lane = candidates.find((candidate) => runs.decode(candidate, row));
    if (lane) {
      const { partition } = lane;
      const messages = runs.decode(lane, row) ?? [];
      for (const { id, content, isDamaged } of messages) {
        if (isDamaged) salvage.push({ message_id: formatId(id), partition, base64: content.toString("base64") });
      }
      rewritten.push([lane.id, messages.filter(({ isDamaged }) => !isDamaged)]);
    } else {
      const bytes = database.prepare<[number], Buffer>(BYTES_OF_RUN).pluck().get(rowid);
      salvage.push({ partition: storedIn?.partition ?? 0, base64: bytes?.toString("base64") ?? "" });
    }
    runs.delete({ row: rowid });
  }

  function summarise(lane: number): void {
    database.prepare("DELETE FROM segments WHERE lane = ?").run(lane);
    database.prepare(RESET_LANE).run({ lane });
    zones.rebuild({ ...emptyZone(lane, END), firstId: BEGINNING });
  }

  function balance(lane: number): void {
    const query = `SELECT total, expired, ${UNEXPIRED} AS unexpired, size FROM lanes WHERE id = ?`;
    const totals = balanced(database.prepare(query).get(lane) as Totals);
    database
      .prepare("UPDATE lanes SET total = @total, expired = @expired, unexpired = @total - @expired WHERE id = @lane")
      .run({ ...totals, lane });
  }

  database
    .transaction(() => {
      const found = findDamage(database);
      const lanesById = new Map(found.flatMap((damage) => ("lane" in damage ? [[damage.lane.id, damage.lane]] : [])));
      const lanes = [...lanesById.values()];
      for (const rowid of database.prepare<[], number>(STRAY_RUNS).pluck().all()) rewriteRun(rowid, undefined, lanes);
      for (const damage of found) {
        if (damage.kind === "run") rewriteRun(damage.row, damage.lane, lanes);
        if (damage.kind === "ledger") database.prepare(DROP_LEDGER).run(damage.queueId, damage.ledger);
      }
      for (const [lane, messages] of rewritten) runs.insert(lane, messages);
      for (const { id } of lanes) summarise(id);
      for (const damage of found) if (damage.kind === "totals") balance(damage.lane.id);
      keep(salvage);
    })
    .immediate();
}
