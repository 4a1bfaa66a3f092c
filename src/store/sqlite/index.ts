import type { Database } from "better-sqlite3";
import { formatId } from "../../model/ids.ts";
import { every } from "../../support/timing.ts";
import { withoutRepeats } from "../damage.ts";
import type { Store, StoreOptions } from "../store.ts";
import { BLOBS, sqliteBlobs } from "./blobs.ts";
import { sqliteCatalog } from "./catalog.ts";
import { Connection } from "./connection.ts";
import { cannotOpen, IN_MEMORY, lockForServing, openDatabase } from "./database.ts";
import { SqliteDedupe } from "./dedupe.ts";
import { sqliteDeliveries } from "./deliveries.ts";
import { SqliteFeed } from "./feed.ts";
import { Lanes } from "./lanes.ts";
import { sqliteLedgers } from "./ledgers.ts";
import { SqliteLogs } from "./logs.ts";
import { SWEEP_INTERVAL_MS, Sweeper } from "./sweeper.ts";
import { sqliteTimers } from "./timers.ts";
import { ZoneMap } from "./zone-map.ts";

/** Opens a store in a file, or with no path in memory. */
export function openSqliteStore(path: string | undefined, options: StoreOptions): Store {
  const unlock = options.serving && path !== undefined ? lockForServing(path) : undefined;
  let database: Database | undefined;
  try {
    database = openDatabase(path ?? IN_MEMORY, options);
    return storeOn(new Connection(database), options, unlock);
  } catch (error) {
    database?.close();
    unlock?.();
    throw cannotOpen(path ?? IN_MEMORY, error);
  }
}

function storeOn(connection: Connection, { clock, logger, serving }: StoreOptions, unlock?: () => void): Store {
  const collection = sqliteCatalog(connection);
  const zones = new ZoneMap(connection);
  const dedupe = new SqliteDedupe(connection, clock);
  const lanes = new Lanes(connection, zones);
  const logError = withoutRepeats(logger);
  const logs = new SqliteLogs(connection, lanes, zones, dedupe, clock, serving, (queue, { partition, id }) =>
    logError(
      { queueId: queue.id, message: `${partition}:${formatId(id)}` },
      "A stored message is damaged. Run `pigeonhole check`",
    ),
  );
  const feed = new SqliteFeed(connection);
  const sweeper = new Sweeper(connection, lanes, zones, clock);
  const sweep = (): Promise<void> => sweeper.runOnce().catch((err: unknown) => logError({ err }, "Sweeping failed"));
  const stopSweeping = serving ? every(SWEEP_INTERVAL_MS, sweep) : undefined;

  return {
    shared: false,
    applications: collection("applications"),
    keys: collection("keys"),
    queuesOf: (application) => collection(`queues/${application}`),
    logs,
    dedupe,
    ledgers: sqliteLedgers(connection, logs),
    feed,
    timers: sqliteTimers(connection),
    deliveries: sqliteDeliveries(connection),
    blobs: sqliteBlobs(connection, collection(BLOBS)),
    discard: (queue) => logs.discard(queue).then(() => sweeper.forget(queue.id)),
    ping: () => connection.probe(),
    async close() {
      sweeper.stop();
      await Promise.all([stopSweeping?.(), feed.close()]);
      await connection.close();
      unlock?.();
    },
  };
}
