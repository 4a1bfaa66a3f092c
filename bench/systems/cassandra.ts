import { rm } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { type Cluster, startCluster } from "../../scripts/cassandra/cluster.ts";
import type { CassandraNode } from "../../scripts/cassandra/node.ts";
import { missingToolchain } from "../../scripts/cassandra/toolchain.ts";
import { BEGINNING, END, randomName } from "../../src/model/ids.ts";
import type { Store } from "../../src/store/store.ts";
import { BATCH, bodyAt, TTL_SECONDS } from "../bodies.ts";
import type { Lab, RunningCassandra, SharedCassandra } from "../lab.ts";
import { callTimes } from "../load.ts";
import { Missing } from "../missing.ts";
import { ProcessGauge, watchCores } from "../processes.ts";
import { type BareDriver, KEYSPACE, openDriver } from "./bare-driver.ts";
import { withCore } from "./built.ts";

/** The JVM compiles a method fully only after about 15,000 calls, which batches alone would take minutes to make. */
const WARM_UP_ROUNDS = 8000;
const WARM_UP_AT_ONCE = 64;

/** A node that uses less of a core than this, for this long, is only answering the polls of idle servers. */
const IDLE = { cores: 0.25, ms: 200 };
const SETTLE_PATIENCE_MS = 20_000;

/** One node, started on first use and kept from one scenario to the next. It syncs its log before it answers. */
export class Cassandra implements SharedCassandra {
  private cluster: Cluster | undefined;
  private isWarm = false;

  constructor(private readonly directory: string) {}

  async use(lab: Lab): Promise<RunningCassandra> {
    const missing = missingToolchain();
    if (missing) throw new Missing(missing);
    lab.notePackage("cassandra-driver");
    if (this.cluster?.nodes[0]?.state === "stopped") await this.stop();
    const isNew = this.cluster === undefined;
    const { directory } = this;
    this.cluster ??= await startCluster({ directory, fullSpeed: true, commitlogSync: "batch", heapMegabytes: 2048 });
    const { nodes, port, url } = this.cluster;
    const store = `${url}/${KEYSPACE}`;
    // Opening a store makes its tables.
    if (isNew) await withCore(store, (core) => core.store.ping());
    const node = nodes[0] as CassandraNode;
    return { node, contactPoint: `${node.host}:${port}`, store };
  }

  /** Brings the node to the speed of one that has been in service, if it is running and has not been already. */
  async warmUp(lab: Lab): Promise<void> {
    if (!this.cluster || this.isWarm) return;
    const { driver } = await openDriver(lab);
    await withCore((await this.use(lab)).store, ({ store }) =>
      callTimes(lab.size(WARM_UP_ROUNDS), WARM_UP_AT_ONCE, async (index) => {
        const bodies = [bodyAt(index), bodyAt(index + 1)];
        await useBareDriver(driver, bodies);
        await useStore(store, bodies);
      }),
    );
    this.isWarm = true;
  }

  /** Waits until the node has done the flushing, compacting and compiling that earlier runs left it. */
  async settle(): Promise<void> {
    const node = this.cluster?.nodes[0];
    if (!node) return;
    for (const deadline = performance.now() + SETTLE_PATIENCE_MS; performance.now() < deadline; ) {
      const cores = watchCores(new ProcessGauge(node.pid));
      await sleep(IDLE.ms);
      if ((cores() ?? 0) < IDLE.cores) return;
    }
  }

  async stop(): Promise<void> {
    await this.cluster?.nodes[0]?.kill();
    this.cluster = undefined;
    this.isWarm = false;
    await rm(this.directory, { recursive: true, force: true });
  }
}

async function useBareDriver(driver: BareDriver, bodies: string[]): Promise<void> {
  const queue = randomName(12);
  await driver.writeIfAbsent(queue, 0, bodies.slice(0, 1));
  await driver.write(queue, 1, bodies);
  await driver.read(queue, 0, BATCH);
}

/** Our statements take other paths through Cassandra, and the JVM discards code that it compiled without seeing them. */
async function useStore({ logs }: Store, bodies: string[]): Promise<void> {
  const queue = { id: randomName(12), consistency: "strong", partitions: 1 } as const;
  const draft = {
    partition: 1,
    ttlSeconds: TTL_SECONDS,
    expiresAt: Date.now() + TTL_SECONDS * 1000,
    attributes: undefined,
  };
  for (const body of bodies) await logs.append(queue, [{ ...draft, body }]);
  await logs.read(queue, 1, { after: BEGINNING, through: END, descending: false, limit: BATCH, maxBytes: 2 ** 20 });
}
