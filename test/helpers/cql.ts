import { Client } from "cassandra-driver";
import { parseAddress } from "../../src/store/cassandra/address.ts";
import { chunks } from "../../src/support/collections.ts";

const OPTIONS = { prepare: true, fetchSize: 50_000, readTimeout: 60_000 };

export async function withClient<T>(url: string, use: (client: Client) => Promise<T>): Promise<T> {
  const { contactPoints, port, keyspace, credentials, datacenter } = parseAddress(url);
  const client = new Client({
    contactPoints,
    protocolOptions: { port },
    keyspace,
    credentials,
    localDataCenter: datacenter ?? "datacenter1",
    isMetadataSyncEnabled: false,
  });
  try {
    return await use(client);
  } finally {
    await client.shutdown();
  }
}

/** Runs one statement in a store's keyspace, behind the store's back. */
export const cql = (url: string, query: string, params: unknown[] = []) =>
  withClient(url, async (client) => (await client.execute(query, params, OPTIONS)).rows ?? []);

/** Runs a write once for each list of values. */
export const cqlBatches = (url: string, query: string, values: readonly unknown[][]): Promise<void> =>
  withClient(url, async (client) => {
    for (const some of chunks(values, 200)) {
      const statements = some.map((params) => ({ query, params }));
      await client.batch(statements, { ...OPTIONS, logged: false });
    }
  });
