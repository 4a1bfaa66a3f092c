import { Client } from "cassandra-driver";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { Client as Pigeonhole } from "../../../src/client/index.ts";
import { DEFAULT_GROUP } from "../../../src/core/work/group-rules.ts";
import type { Transaction } from "../../../src/core/work/transaction.ts";
import { keyed, numbered, queueWith, workOff } from "../../core/work/fixture.ts";
import { Api, bodiesOf } from "../../helpers/api.ts";
import { cql } from "../../helpers/cql.ts";
import { Listener } from "../../helpers/listener.ts";
import type { ServerProcess } from "../../helpers/process.ts";
import { hasVersion1 } from "../../helpers/releases.ts";
import { serverForTest } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { cassandra } from "../../helpers/stores.ts";
import { IN_LOG, MAX_INT } from "../../store/cassandra/fixture.ts";
import { spawnVersion1 } from "./fixture.ts";

/** The tests share a keyspace, which takes seconds to make, and each has an application of its own. */
const APPLICATIONS = ["schedules", "keys", "work", "ordering", "wear"];
const applicationKeys = Object.fromEntries(APPLICATIONS.map((name) => [name, [`${name}-key`]]));

describe.runIf(hasVersion1 && cassandra)("version 1", () => {
  const store = cassandra?.emptyUrl() ?? "";
  let oldServer: ServerProcess;
  beforeAll(async () => {
    oldServer = await spawnVersion1(store, applicationKeys);
  });
  afterAll(() => oldServer?.stop("SIGKILL"));
  const oldApiOf = (application: string) => new Api(oldServer.url, application, `Application ${application}-key`);

  test("a server of it neither drops a schedule nor takes its timer", async () => {
    const old = oldApiOf("schedules");
    const first = await serverForTest(store, { applicationKeys });
    const queue = await old.createQueue();
    const [path, json] = [`${queue}/schedules/report`, { every: "1h", message: { body: "tick" } }];
    await old.at(first.url).ok("PUT", path, { json });
    await first.close();
    expect((await old.call("PUT", path, { json })).status).toBe(404);
    await old.ok("PUT", queue, { json: { partitions: 2 } });
    // The only list of timers that it reads. This test is the first, so no other has put any there.
    expect(await cql(store, "SELECT queue FROM agenda")).toEqual([]);

    const server = await serverForTest(store, { applicationKeys });
    server.clock.advance({ seconds: 3600 });
    await expect.poll(async () => (await old.at(server.url).stats(queue)).size).toBe(1);
  });

  test("a server of it takes no limited key or token for a full one", async () => {
    const old = oldApiOf("keys");
    const server = await serverForTest(store, { applicationKeys });
    const api = old.at(server.url);
    const queue = await api.createQueue({ principles: "app:keys,bid:ada@example.com,sub:42" });
    const { key } = await server.core.applications.createKey(old.application, { queues: [queue] });
    const mint = async (minter: Api, json: object) =>
      `Bearer ${(await minter.ok("POST", "/auth/v1/keys/tokens", { json })).token}`;
    const statusesWith = (authorization: string) =>
      Promise.all([old, api].map(async (at) => (await at.as(authorization).call("GET", queue)).status));

    const email = "ada@example.com";
    const limited = [
      `Application ${key}`,
      await mint(api, { email, rights: "read" }),
      await mint(api, { subject: "42" }),
      await mint(api.as(`Application ${key}`), { email }),
    ];
    for (const authorization of limited) expect(await statusesWith(authorization)).toEqual([401, 200]);
    expect(await statusesWith(`Application ${key.replace("scoped_", "")}`)).toEqual([401, 401]);
    for (const minter of [old, api]) expect(await statusesWith(await mint(minter, { email }))).toEqual([200, 200]);
    const client = new Pigeonhole({ url: old.url, application: old.application, key: "keys-key" });
    await expect(client.createToken(email, { rights: ["read"] })).rejects.toThrow("too old");
  });

  test("a server of it goes on working beside a newer one", async () => {
    const old = oldApiOf("work");
    const server = await serverForTest(store, { applicationKeys });
    const api = old.at(server.url);

    const queue = await api.createQueue({ retention: "until_done" });
    await old.post(queue, ...numbered(600));
    await old.ok("PUT", queue, { json: { max_reserved: 1000 } });
    expect(await api.ok("GET", `${queue}/info`)).toMatchObject({ retention: "until_done", max_reserved: 1000 });

    const first = await api.reserve(queue, { n: 400, isolating: true, request_id: "first" });
    await api.settle(queue, "touch", first.slice(0, 1), { alone: true });
    const second = await old.reserve(queue, { n: 100 });
    expect(await old.settle(queue, "ack", first.slice(100))).toEqual([]);
    expect(await api.settle(queue, "ack", [...first.slice(0, 100), ...second])).toEqual([]);
    expect(await old.stats(queue)).toMatchObject({ size: 100, ready: 100, reserved: 0, total_acked: 500 });

    // The old server's timers would not move this letter, so it must leave the new server's alone.
    const doomed = await queueWith(api, ["doomed"], { dead_letter_queue: "dead", max_reservations: 1 });
    await api.reserve(doomed, { timeout: 18 });
    await expect.poll(async () => (await old.call("GET", "dead")).json.messages?.length, { timeout: 60_000 }).toBe(1);

    server.clock.advance({ seconds: 30 * 86_400 });
    expect(bodiesOf(await api.reserve(queue, { n: 1000 }))).toEqual(numbered(100, 500));
  });

  test("it fails, and hands out nothing, in a queue that has had a work key", async () => {
    const old = oldApiOf("ordering");
    const queue = await old.createQueue();
    const tap = new StoreTap();
    const api = old.at((await serverForTest(store, { applicationKeys, wrapStore: tap.wrap })).url);
    const reserveOnOld = async () => (await old.call("POST", `${queue}/reservations`, { json: { n: 10 } })).status;

    // The messages are stored, and the newer server has yet to index them.
    const isStored = tap.holdAt(({ method }) => method === "logs.read");
    const posting = api.post(queue, ...keyed("a1 a2 a3"));
    const letThrough = await isStored;
    expect(await reserveOnOld()).toBe(500);
    letThrough();
    const [, second] = await posting;
    expect(await reserveOnOld()).toBe(500);
    await old.ok("DELETE", `${queue}/${second.key}`);
    expect(bodiesOf((await old.read(queue)).messages)).toEqual(["a1", "a3"]);
    expect(await workOff(api, queue)).toEqual(["a1", "a3"]);
  });

  test("the newer one takes over what it has worn out, and it never misreads the result", async () => {
    const old = oldApiOf("wear");
    const [hot, weak] = [await queueWith(old, numbered(4)), await queueWith(old, ["w"], { consistency: "weak" })];
    await old.reserve(hot, { timeout: 3600 });
    const long = await old.createQueue();
    const segments = [];
    for (const body of numbered(3)) {
      await old.ok("PUT", long, { json: { consistency: "weak" } });
      segments.push((await old.post(long, body))[0].key);
      await old.ok("PUT", long, { json: { consistency: "strong" } });
      await old.read(long);
    }
    for (const { queue, ledger } of await cql(store, "SELECT queue, ledger FROM ledgers")) {
      const ageing = "UPDATE ledgers SET version = ? WHERE queue = ? AND ledger = ? AND page = 0";
      await cql(store, ageing, [MAX_INT, queue, ledger]);
    }
    const reserveOnOld = async () => (await old.call("POST", `${hot}/reservations`, { json: {} })).status;

    const server = await serverForTest(store, { applicationKeys });
    const api = old.at(server.url);
    expect(bodiesOf(await api.reserve(hot, { n: 2, timeout: 3600 }))).toEqual(["1", "2"]);
    expect(await reserveOnOld()).toBeOneOf([500, 503]);
    expect(await old.stats(hot)).toMatchObject({ ready: 1, reserved: 3 });
    expect(bodiesOf(await api.reserve(hot, { n: 10 }))).toEqual(["3"]);
    expect(bodiesOf((await api.read(weak)).messages)).toEqual(["w"]);

    // Range tombstones, in a queue's directory and among the records.
    await api.ok("DELETE", `${long}/${segments[1]}`);
    const { id } = await server.core.queues.get(old.application, long);
    await expect.poll(() => cql(store, `SELECT last FROM directory WHERE ${IN_LOG}`, [id])).toHaveLength(2);
    expect(bodiesOf((await old.read(long)).messages)).toEqual(["0", "2"]);
    const execute = vi.spyOn(Client.prototype, "execute");
    onTestFinished(() => execute.mockRestore());
    await api.ok("DELETE", weak);
    await expect
      .poll(() => execute.mock.calls.some(([query]) => query.startsWith("DELETE FROM records USING")))
      .toBe(true);
    await old.createQueue({ queue_name: weak });
    const names = (await old.ok("GET", "")).queues.map(({ queue_name }: { queue_name: string }) => queue_name);
    expect(names).toEqual([hot, long, weak].sort());

    // A ledger that lists its free pages in pages of their own.
    const busy = await queueWith(api, numbered(700));
    const held = await api.reserve(busy, { n: 600, timeout: 3600 });
    const { ledgers } = server.core.store;
    const busyRecord = await server.core.queues.get(old.application, busy);
    const { version, text = "" } = await ledgers.root(busyRecord, "default");
    const root = JSON.parse(text);
    Object.assign(root.held, { lastPage: 400, freePages: numbered(300, 101).map(Number) });
    await ledgers.commit(busyRecord, "default", {
      basedOn: version,
      root: JSON.stringify(root),
      pages: new Map(),
      finished: [],
    });
    expect(await api.settle(busy, "ack", held.slice(0, 1))).toEqual([]);
    expect((await ledgers.root(busyRecord, "default")).text).toContain("freeLists");
    held.push(...(await old.reserve(busy, { n: 100, timeout: 3600 })));
    expect(await old.settle(busy, "ack", held.slice(1, 300))).toEqual([]);
    expect(await api.settle(busy, "ack", held.slice(300))).toEqual([]);
    expect(await old.stats(busy)).toMatchObject({ size: 0, reserved: 0, total_acked: 700 });

    // A queue's home, a ledger's withdrawals, and the heartbeats in the feed.
    const shared = await api.createQueue();
    await old.ok("PUT", shared, { json: { max_reserved: 10 } });
    const record = await server.core.queues.get(old.application, shared);
    expect(record).toMatchObject({ maxReserved: 10, home: server.core.store.datacenters?.local });
    const apply = async ({ ledger, now }: Transaction) => ledger.withdraw(["gone"], now + 60_000, now);
    await server.core.transactions.run({ queue: record, group: DEFAULT_GROUP, weight: 1, apply });
    const listeners = [await Listener.open(old, shared), await Listener.open(api, shared)];
    for (const poster of [api, old]) {
      await poster.post(shared, poster.url);
      for (const listener of listeners) expect(await listener.bodies(1)).toEqual([poster.url]);
    }
    for (const listener of listeners) listener.close();
    expect(bodiesOf(await old.reserve(shared, { n: 10 }))).toEqual([api.url, old.url]);
  });
});
