import { describe, expect, onTestFinished, test, vi } from "vitest";
import { parseAddress } from "../../../src/store/cassandra/address.ts";
import { cql, withClient } from "../../helpers/cql.ts";
import { cassandra } from "../../helpers/stores.ts";
import { open, storeForSuite } from "../fixture.ts";

const withReplication = (url: string, copies: string) => `${url}${url.includes("?") ? "&" : "?"}replication=${copies}`;

describe.each(cassandra ? [cassandra] : [])("$name", (kind) => {
  const suite = storeForSuite(kind);

  test("a keyspace that exists opens whatever the replication in its URL, which may name a lost data centre", async () => {
    const store = await open(withReplication(suite.url, "lost:3"));
    onTestFinished(() => store.close());
    await expect(store.ping()).resolves.toBeUndefined();
  });

  test("an upgrade is finished beside our own servers, and version 1's on another keyspace", async () => {
    const url = kind.emptyUrl();
    const other = await open(url);
    onTestFinished(() => other.close());
    await other.ping();
    await cql(url, "DELETE runs FROM schema_version WHERE id = 0");
    const store = await open(url);
    onTestFinished(() => store.close());
    const finish = async () => store.finishUpgrade?.({ force: false });
    const isFinished = async () => (await cql(url, "SELECT runs FROM schema_version"))[0].runs;

    await withClient(url, async (unnamed) => {
      await unnamed.execute("SELECT * FROM publishers");
      await expect(finish()).rejects.toThrow(/Version 1 seems to be using the keyspace, from \S+\. Stop it/);
    });
    expect(await isFinished()).toBe(null);
    await withClient(suite.url, async (unnamed) => {
      await unnamed.execute("SELECT * FROM publishers");
      // The node takes a moment to notice that a connection has closed.
      await vi.waitFor(finish, { timeout: 10_000 });
    });
    expect(await isFinished()).toBe(true);
  });

  test("a keyspace that could have no quorum is not made", async () => {
    const url = kind.emptyUrl();
    await expect(open(withReplication(url, "99"))).rejects.toThrow(/asks for 99 copies.*Add nodes, or lower it/);
    const query = "SELECT * FROM system_schema.keyspaces WHERE keyspace_name = ?";
    expect(await cql(suite.url, query, [parseAddress(url).keyspace])).toEqual([]);
  });

  test("a migration that finds no quorum says so, and does not wait for the lock", async () => {
    const url = kind.emptyUrl();
    const { keyspace } = parseAddress(url);
    const replication = "{'class': 'NetworkTopologyStrategy', 'replication_factor': 99}";
    await cql(suite.url, `CREATE KEYSPACE ${keyspace} WITH replication = ${replication}`);
    onTestFinished(async () => void (await cql(suite.url, `DROP KEYSPACE ${keyspace}`)));
    await expect(open(url)).rejects.toThrow(
      /^Cannot open the keyspace \w+: Not enough replicas[^\\\n]*Start the nodes/,
    );
  });

  test("a table that is dropped under a store is named as the cause", async () => {
    const url = kind.emptyUrl();
    const store = await open(url);
    onTestFinished(() => store.close());
    await store.ping();
    await cql(url, "DROP TABLE schema_version");
    await expect(store.ping()).rejects.toThrow("one of its tables, seems to be missing");
  });
});
