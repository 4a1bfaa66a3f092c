import { isDeepStrictEqual } from "node:util";
import type { Database } from "better-sqlite3";
import { formatId, type MessageId } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import { sumOf } from "../../support/collections.ts";
import type { PackedMessage } from "../run.ts";
import { BLOBS_LEDGER, MOVES_LEDGER, SCHEDULES_LEDGER, USAGE_LEDGER } from "../store.ts";
import { damagedBlobs } from "./check-blobs.ts";
import { Connection } from "./connection.ts";
import { isCorrupt, sqliteCodeOf } from "./failures.ts";
import { matches } from "./row-checksum.ts";
import { agree, keyOfRun, type Place, RUN, type RunRow, Runs } from "./runs.ts";
import { UNEXPIRED, ZONE, type Zone, ZoneMap } from "./zone-map.ts";

/** One thing that is wrong with a file. `row` and the other fields are for the repair. */
export type Damage = { text: string } & (
  | { kind: "structure" | "record" | "blob" }
  | { kind: "run"; lane: Place; row: number }
  | { kind: "summary" | "totals"; lane: Place }
  | { kind: "ledger"; queueId: string; ledger: string }
);

type CheckedLane = Place & { queueId: string; lastId: MessageId; size: number; isBalanced: 0 | 1 };

const MAX_STRUCTURE_FAULTS = 20;
/** The ledgers of a queue that are no group's, and what each lists. */
const LISTS = new Map([
  [SCHEDULES_LEDGER, "schedules"],
  [MOVES_LEDGER, "move tasks"],
  [BLOBS_LEDGER, "blobs"],
]);

export const hasChecksums = (database: Database): boolean =>
  Number(database.pragma("user_version", { simple: true })) > 1;

/** Reads all of a file, and lists what is damaged. The caller holds a transaction if the file may be changing. */
export function findDamage(database: Database): Damage[] {
  const parts = [structureOf(database), ...(hasChecksums(database) ? new Inspector(database).parts() : [])];
  const found: Damage[] = [];
  for (const part of parts) {
    try {
      for (const damage of part) found.push(damage);
    } catch (error) {
      // Damage to the schema shows as a statement that makes no sense.
      if (!isCorrupt(error) && sqliteCodeOf(error) !== "SQLITE_ERROR") throw error;
      found.push({ kind: "structure", text: `SQLite cannot read a table: ${(error as Error).message}` });
    }
  }
  return found;
}

export function* structureOf(database: Database): Generator<Damage> {
  for (const line of database.prepare<[], string>(`PRAGMA integrity_check(${MAX_STRUCTURE_FAULTS})`).pluck().all()) {
    if (line !== "ok") yield { kind: "structure", text: `SQLite reports: ${line.replace(/^\*\*\*.*\n/, "")}` };
  }
}

/** Checks what SQLite cannot: the checksums, and the summaries that reads rely on. */
class Inspector {
  private readonly connection: Connection;
  private readonly queues = new Map<string, Pick<Queue, "application" | "name" | "groups">>();

  constructor(private readonly database: Database) {
    this.connection = new Connection(database);
  }

  parts(): Generator<Damage>[] {
    return [this.records(), this.ledgers(), this.lanes(), this.blobs()];
  }

  private *records(): Generator<Damage> {
    type Row = [collection: string, name: string, revision: string, value: string, checksum: number | null];
    const rows = this.database
      .prepare<[], Row>("SELECT collection, name, revision, value, checksum FROM records")
      .raw();
    for (const [collection, name, revision, value, checksum] of rows.iterate()) {
      const record = matches([collection, name, revision], value, checksum) ? parsed(value) : undefined;
      // A key's name is its hash.
      const shown = collection === "keys" ? "a key" : JSON.stringify(`${collection}/${name}`);
      if (!record) yield { kind: "record", text: `The record of ${shown} is damaged` };
      else if (String(collection).startsWith("queues/")) {
        const { id, application, name, groups } = record as Queue;
        this.queues.set(id, { application, name, groups });
      }
    }
  }

  private *ledgers(): Generator<Damage> {
    type Row = [queueId: string, ledger: string, page: number, version: number, text: string, checksum: number | null];
    const query = "SELECT queue, ledger, page, version, content, checksum FROM ledger_pages";
    for (const [queueId, ledger, page, version, text, checksum] of this.database
      .prepare<[], Row>(query)
      .raw()
      .iterate()) {
      if (matches([queueId, ledger, page, version], text, checksum) && parsed(text)) continue;
      const group = this.queues.get(queueId)?.groups.find(({ id }) => id === ledger)?.name ?? ledger;
      const list = LISTS.get(ledger);
      const what = list ? `the list of ${list}` : `the progress of ${JSON.stringify(group)}`;
      const place =
        ledger === USAGE_LEDGER ? "The count of an application's stored bytes" : `${this.nameOf(queueId)}: ${what}`;
      yield { kind: "ledger", queueId, ledger, text: `${place} is damaged` };
    }
  }

  private *lanes(): Generator<Damage> {
    const { database, connection } = this;
    const [runs, zones] = [new Runs(connection), new ZoneMap(connection)];
    const runsOf = database.prepare<[number], RunRow>(`${RUN} WHERE lane = ? ORDER BY last_id`).raw();
    const figuresOf = database
      .prepare<[number], unknown[]>("SELECT first_expiry, bytes FROM runs WHERE rowid = ?")
      .raw();
    // No read depends on these, and a run of version 1 has neither.
    const hasTrueFigures = ([row, , , , packed]: RunRow, messages: readonly PackedMessage[]): boolean =>
      packed === null || isDeepStrictEqual(figuresOf.get(row), keyOfRun(messages).slice(3));
    const zonesOf = database.prepare<[number], Zone>(`${ZONE} WHERE lane = ?`);
    const query = `SELECT id, partition, queue AS queueId, last_id AS lastId, size,
      total - expired = ${UNEXPIRED} AS isBalanced FROM lanes`;
    for (const lane of database.prepare<[], CheckedLane>(query).iterate()) {
      const name = this.nameOf(lane.queueId);
      const addressOf = (id: MessageId): string => `${lane.partition}:${formatId(String(id) as MessageId)}`;
      let [count, lastId] = [0, ""];
      for (const row of runsOf.iterate(lane.id)) {
        const messages = runs.decode(lane, row);
        const run = { kind: "run", lane, row: row[0] } as const;
        if (!messages || !agree(row, messages) || !hasTrueFigures(row, messages)) {
          yield { ...run, text: `${name}: the run of ${row[2]} messages that ends at ${addressOf(row[1])} is damaged` };
        }
        for (const { id, isDamaged } of messages ?? []) {
          if (isDamaged) yield { ...run, text: `${name}: the message ${addressOf(id)} is damaged` };
        }
        [count, lastId] = [count + row[2], row[1]];
      }
      const summaries = zonesOf.all(lane.id);
      const isSound =
        count === lane.size &&
        count === sumOf(summaries, ({ size }) => size) &&
        lastId <= lane.lastId &&
        summaries.every((zone) => zones.isExact(zone));
      if (!isSound) {
        yield { kind: "summary", lane, text: `${name}: partition ${lane.partition} does not match its summary` };
      }
      if (!lane.isBalanced) {
        yield { kind: "totals", lane, text: `${name}: the totals of partition ${lane.partition} do not add up` };
      }
    }
  }

  private *blobs(): Generator<Damage> {
    for (const text of damagedBlobs(this.database)) yield { kind: "blob", text };
  }

  private nameOf(queueId: string): string {
    const queue = this.queues.get(queueId);
    return JSON.stringify(queue ? `${queue.application}/${queue.name}` : `queue ${queueId}`);
  }
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
