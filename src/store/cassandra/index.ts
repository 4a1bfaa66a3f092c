import { IdMinter } from "../../model/ids.ts";
import type { Store, StoreOptions } from "../store.ts";
import { parseAddress } from "./address.ts";
import { ContentionBackoff } from "./backoff.ts";
import { cassandraBlobs } from "./blobs.ts";
import { cassandraCollection } from "./catalog.ts";
import { Chain } from "./chain.ts";
import { Committer } from "./committer.ts";
import { connect } from "./connect.ts";
import { Contents } from "./contents.ts";
import { cassandraDedupe } from "./dedupe.ts";
import { cassandraDeliveries } from "./deliveries.ts";
import { Directory } from "./directory.ts";
import { CassandraFeed } from "./feed.ts";
import { Finisher } from "./finisher.ts";
import { Heads } from "./heads.ts";
import { cassandraLedgers } from "./ledgers.ts";
import { cassandraLogs, discardLogs } from "./logs.ts";
import { NearestCopy } from "./nearest-copy.ts";
import { refuseIfVersion1Runs } from "./old-clients.ts";
import { Packing } from "./packing.ts";
import type { Parts } from "./parts.ts";
import { ping } from "./ping.ts";
import { Receipts } from "./receipts.ts";
import { RecordGaps } from "./record-gaps.ts";
import { Rows } from "./rows.ts";
import { Runs } from "./runs.ts";
import { Session } from "./session.ts";
import { CassandraTimers } from "./timers.ts";

const UNFINISHED_UPGRADE =
  "Messages are stored in version 1's slower format. Once no server of version 1 is left, run `pigeonhole migrate --finish`";

export async function openCassandraStore(url: string, { clock, logger, ...opening }: StoreOptions): Promise<Store> {
  const address = parseAddress(url);
  const datacenters = await connect(address, opening);
  const session = new Session(datacenters);
  const feed = new CassandraFeed(session);
  const committer = new Committer(session, new ContentionBackoff(feed));
  const packing = new Packing(session);
  await packing.refresh();
  if (opening.serving && packing.isOn === false) logger.warn(UNFINISHED_UPGRADE);
  const heads = new Heads(committer);
  const [rows, runs] = [new Rows(session), new Runs(session, heads)];
  const parts: Parts = {
    heads,
    directory: new Directory(session),
    rows,
    runs,
    contents: new Contents(rows, runs),
    packing,
    receipts: new Receipts(session),
    minter: new IdMinter(),
    clock,
    logger,
  };
  const catalog = {
    session,
    gaps: new RecordGaps(session, logger),
    nearest: new NearestCopy(session, datacenters),
    onlyReads: opening.access === "read",
  };
  const chain = new Chain(parts);
  const logs = cassandraLogs(parts, session, chain);
  const finisher = new Finisher(logs);

  return {
    shared: true,
    datacenters,
    applications: cassandraCollection(catalog, "applications"),
    keys: cassandraCollection(catalog, "keys"),
    queuesOf: (application) => cassandraCollection(catalog, `queues/${application}`),
    logs,
    dedupe: cassandraDedupe(parts, session, chain),
    ledgers: cassandraLedgers(session, committer, finisher),
    feed,
    timers: new CassandraTimers(session, datacenters.local),
    deliveries: cassandraDeliveries(session, clock),
    blobs: cassandraBlobs(session, packing),
    discard: (queue) => discardLogs(parts, session, queue),
    ping: () => ping(session, datacenters),
    async finishUpgrade({ force }) {
      if (!force && !packing.isOn) await refuseIfVersion1Runs(datacenters, address.keyspace);
      await packing.turnOn();
    },
    async close() {
      await finisher.close();
      await Promise.all([feed.close(), chain.tidier.close(), catalog.gaps.close()]);
      await datacenters.close();
    },
  };
}
