import cassandra from "cassandra-driver";
import { randomName } from "../../src/core/ids.ts";
import { KINDS } from "../../src/store/cassandra/rows.ts";
import { SEGMENT_ROWS } from "../../src/store/cassandra/segment.ts";
import { BATCH } from "../bodies.ts";
import type { Lab } from "../lab.ts";
import { ProcessGauge } from "../processes.ts";
import type { SeekableLog } from "./roles.ts";

export const KEYSPACE = "bench";

const TTL_SECONDS = 259_200;
const { localQuorum, localSerial } = cassandra.types.consistencies;

const IN_LANE = `queue = ? AND partition = 1 AND start = ? AND kind = ${KINDS.direct}`;
const WRITE = `UPDATE segments USING TTL ? SET expires_at = ?, lifetime = ?, body = ? WHERE ${IN_LANE} AND id = ?`;
const READ = `SELECT id, expires_at, lifetime, attributes, body FROM segments WHERE ${IN_LANE} AND id >= ? LIMIT ?`;

/** As long as one of our ids. */
const idOf = (index: number): string => index.toString(16).padStart(31, "0");
const segmentOf = (index: number): string => idOf(index - (index % SEGMENT_ROWS));

/** Writes and reads the rows that we would, in our table, with no server between and no head to keep. */
export class BareDriver {
  private constructor(private readonly client: cassandra.Client) {}

  static async connect(contactPoint: string): Promise<BareDriver> {
    const client = new cassandra.Client({
      contactPoints: [contactPoint],
      localDataCenter: "datacenter1",
      keyspace: KEYSPACE,
      queryOptions: {
        prepare: true,
        consistency: localQuorum,
        serialConsistency: localSerial,
        fetchSize: SEGMENT_ROWS,
      },
    });
    await client.connect();
    return new BareDriver(client);
  }

  get serverVersion(): string {
    return this.client.hosts.values()[0]?.cassandraVersion ?? "unknown";
  }

  close(): Promise<void> {
    return this.client.shutdown();
  }

  /** One unlogged batch, with no condition. The rows must fall in one segment. */
  async write(queue: string, first: number, bodies: string[]): Promise<void> {
    const statements = bodies.map((body, offset) => ({ query: WRITE, params: rowOf(queue, first + offset, body) }));
    await this.client.batch(statements, { logged: false });
  }

  async writeIfAbsent(queue: string, index: number, body: string): Promise<void> {
    const result = await this.client.execute(`${WRITE} IF lifetime = null`, rowOf(queue, index, body));
    if (!result.wasApplied()) throw new Error("A conditional write was not applied");
  }

  async read(queue: string, first: number, limit: number): Promise<string[]> {
    const { rows } = await this.client.execute(READ, [queue, segmentOf(first), idOf(first), limit]);
    return rows.map((row) => row.body.toString());
  }
}

function rowOf(queue: string, index: number, body: string): unknown[] {
  const expiresAt = Date.now() + TTL_SECONDS * 1000;
  return [TTL_SECONDS, expiresAt, TTL_SECONDS, Buffer.from(body), queue, segmentOf(index), idOf(index)];
}

export async function openDriver(lab: Lab): Promise<{ driver: BareDriver; server: ProcessGauge }> {
  const { node, contactPoint } = await lab.cassandra.use(lab);
  const driver = await BareDriver.connect(contactPoint);
  lab.defer(() => driver.close());
  lab.versions.cassandra = driver.serverVersion;
  return { driver, server: new ProcessGauge(node.pid) };
}

export async function bareLog(lab: Lab): Promise<SeekableLog<number> & { queue: string }> {
  const { driver, server } = await openDriver(lab);
  const queue = randomName(12);
  let size = 0;
  return {
    server,
    queue,
    async append(bodies) {
      const first = size;
      size += bodies.length;
      await driver.write(queue, first, bodies);
      return first;
    },
    read: (first) => driver.read(queue, first, BATCH),
    async *readAll() {
      for (let first = 0; first < size; first += SEGMENT_ROWS) yield await driver.read(queue, first, SEGMENT_ROWS);
    },
  };
}
