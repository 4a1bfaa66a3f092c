import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Client } from "cassandra-driver";
import { beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { Client as Pigeonhole } from "../../../src/client/index.ts";
import { reportUsage } from "../../../src/core/usage/report.ts";
import { DEFAULT_GROUP } from "../../../src/core/work/group-rules.ts";
import type { Transaction } from "../../../src/core/work/transaction.ts";
import { keyed, numbered, putGroup, queueWith, workOff } from "../../core/work/fixture.ts";
import { Api, bodiesOf } from "../../helpers/api.ts";
import { TestClock } from "../../helpers/clock.ts";
import { cql } from "../../helpers/cql.ts";
import { Listener } from "../../helpers/listener.ts";
import { runPigeonhole, spawnServer } from "../../helpers/process.ts";
import { buildVersion1, hasVersion1 } from "../../helpers/releases.ts";
import { serverForTest } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { cassandra, stores, temporaryDirectory } from "../../helpers/stores.ts";
import { PUSHING, pushQueue } from "../../push/fixture.ts";
import { startReceiver } from "../../push/receiver.ts";
import { appendSegment, IN_LOG, MAX_INT, storedRows } from "../../store/cassandra/fixture.ts";
import { Log, open } from "../../store/fixture.ts";

const applicationKeys = { shop: ["key"] };

describe.runIf(hasVersion1)("version 1", () => {
  let pigeonhole: string[];
  let config: string;
  beforeAll(() => {
    pigeonhole = buildVersion1();
    config = join(temporaryDirectory(), "pigeonhole.ini");
    writeFileSync(config, "[application_keys]\nshop = key\n");
  });

  async function startVersion1(store: string) {
    const server = await spawnServer(["--store", store, "--config", config, "--push-allow", "127.0.0.1"], {
      pigeonhole,
    });
    onTestFinished(async () => void (await server.stop("SIGKILL")));
    return { server, api: new Api(server.url, "shop", "Application key") };
  }

  /** A queue with two groups, and messages in every state. */
  async function workInProgress(api: Api) {
    const queue = await queueWith(api, [...numbered(600), { body: "delayed", delay: 1000 }], { message_ttl: 7200 });
    await putGroup(api, queue, "audit");
    await api.settle(queue, "ack", await api.reserve(queue, { n: 100, group: "audit" }));
    const reserved = await api.reserve(queue, { n: 400, timeout: 3000 });
    await api.settle(queue, "ack", reserved.slice(0, 10));
    await api.settle(queue, "release", reserved.slice(10, 20), { delay: 1000, error: "Not yet" });
    await api.settle(queue, "release", reserved.slice(20, 21), { dead: true, error: "Never" });
    return { queue, reserved: reserved.slice(21) };
  }

  const figuresOf = async (api: Api, queue: string) => {
    const { size, total_messages, groups } = await api.stats(queue);
    return { size, total_messages, groups };
  };

  test.each(stores)("a store that it wrote on $name opens whole, and it then refuses that store", async (kind) => {
    const store = kind.emptyUrl();
    const receiver = await startReceiver();
    onTestFinished(() => receiver.close());
    const hook = receiver.endpoint();
    const old = await startVersion1(store);
    const { queue, reserved } = await workInProgress(old.api);
    await old.api.post(await pushQueue(old.api, { hook }), { body: "pushed later", delay: 600 });
    const [once] = await old.api.post(queue, { body: "once", dedupe_key: "key", dedupe_ttl: 3600 });
    const { cursor } = await old.api.read(queue, { limit: 500 });
    const [messages, figures] = [await old.api.read(queue), await figuresOf(old.api, queue)];
    await old.server.stop();

    const server = await serverForTest(store, { ...PUSHING, applicationKeys });
    const api = old.api.at(server.url);
    expect(await api.read(queue)).toEqual(messages);
    expect(await figuresOf(api, queue)).toMatchObject(figures);
    expect((await api.read(queue, { cursor })).messages).toEqual(messages.messages.slice(500));
    expect(await api.post(queue, { body: "again", dedupe_key: "key" })).toMatchObject([
      { key: once.key, duplicate: true },
    ]);
    expect(await api.settle(queue, "ack", reserved)).toEqual([]);
    expect(await api.ok("POST", `${queue}/redrive`)).toMatchObject({ redriven: 1 });

    server.clock.advance({ seconds: 601 });
    await hook.received();
    server.clock.advance({ seconds: 9000 });
    const { groups } = await api.stats(queue);
    expect(groups.map((group) => group.total_expired)).toEqual([602 - 10 - reserved.length, 502]);

    await server.close();
    if (kind !== cassandra) expect(await runPigeonhole(["check", "--store", store])).toMatchObject({ code: 0 });
    const refusal = await runPigeonhole(["serve", "--port", "0", "--store", store], { pigeonhole });
    expect([refusal.code, refusal.stderr]).toEqual([1, expect.stringContaining("Upgrade Pigeonhole")]);
  });

  test.each(stores)("what it stored on $name counts against a limit on stored bytes", async (kind) => {
    const store = kind.emptyUrl();
    const old = await startVersion1(store);
    const bodies = Array<string>(50).fill("é".repeat(400));
    const [strong] = [await queueWith(old.api, bodies), await queueWith(old.api, bodies, { consistency: "weak" })];
    if (kind !== cassandra) await old.server.stop();
    await runPigeonhole(["migrate", "--store", store]);
    const { stdout } = await runPigeonhole(["apps", "usage", "shop", "--json", "--store", store]);
    expect(JSON.parse(stdout)).toMatchObject({ messages: 100, bytes: 100_000 });

    const server = await serverForTest(store, { applicationKeys, settings: { maxStoredBytes: 101_500 } });
    const api = old.api.at(server.url);
    const post = async (body: string) => (await api.call("POST", strong, { json: { messages: [{ body }] } })).status;
    await api.post(strong, "é".repeat(400));
    await expect.poll(() => post("x".repeat(2000)), { timeout: 60_000 }).toBe(429);
    if (kind !== cassandra) {
      expect(await runPigeonhole(["check", "--store", store])).toMatchObject({ code: 0 });
      return;
    }
    // It drops the sizes from a segment that it changes.
    const before = await reportUsage(server.core.store, "shop");
    await old.api.post(strong, ...bodies);
    expect((await reportUsage(server.core.store, "shop")).bytes).toBeCloseTo(before.bytes + 50_000, -4);
  });

  test.each(stores)("commands that read leave its store on $name as it is", async (kind) => {
    const store = kind.emptyUrl();
    const run = (...args: string[]) => runPigeonhole([...args, "--store", store]);
    const old = await startVersion1(store);
    const refusal = {
      code: 1,
      stdout: "",
      stderr: expect.stringMatching(/older schema version 1.*pigeonhole migrate/),
    };
    expect(await Promise.all([run("export"), run("apps", "list")])).toEqual([refusal, refusal]);

    if (kind !== cassandra) {
      expect(await run("migrate")).toMatchObject({ code: 1, stderr: expect.stringContaining("Stop it before") });
      const copy = join(temporaryDirectory(), "copy.db");
      expect((await run("backup", copy)).code).toBe(0);
      expect((await runPigeonhole(["migrate", "--store", `sqlite:${copy}`])).code).toBe(0);
      expect((await runPigeonhole(["export", "--store", `sqlite:${copy}`])).stdout).toContain('"name":"shop"');
    }
    await old.server.stop();
    expect((await runPigeonhole(["apps", "list", "--store", store], { pigeonhole })).stdout).toContain("shop");
  });

  test.each(stores)("an export that it wrote imports whole on $name, and it refuses a newer one", async (kind) => {
    const directory = temporaryDirectory();
    const [source, file, newer] = [`sqlite:${directory}/old.db`, `${directory}/old.jsonl`, `${directory}/new.jsonl`];
    const old = await startVersion1(source);
    const { queue } = await workInProgress(old.api);
    const messages = (await old.api.read(queue)).messages;
    expect((await runPigeonhole(["export", file, "--store", source], { pigeonhole })).code).toBe(0);

    const store = kind.emptyUrl();
    expect((await runPigeonhole(["import", file, "--store", store])).code).toBe(0);
    const api = old.api.at((await serverForTest(store, { applicationKeys })).url);
    expect((await api.read(queue)).messages).toEqual(messages);
    expect(await api.stats(queue)).toMatchObject({ ready: 579, delayed: 11, total_acked: 10, total_expired: 0 });

    expect((await runPigeonhole(["export", newer, "--store", store])).code).toBe(0);
    const refusal = await runPigeonhole(["import", newer, "--store", `sqlite:${directory}/other.db`], { pigeonhole });
    expect([refusal.code, refusal.stderr]).toEqual([1, expect.stringContaining("Upgrade Pigeonhole")]);
  });

  test("what its failed import staged is not mixed into another export's", async () => {
    const directory = temporaryDirectory();
    const [source, store, file] = [`sqlite:${directory}/old.db`, `sqlite:${directory}/new.db`, `${directory}/monday`];
    const old = await startVersion1(source);
    const queue = await queueWith(old.api, ["monday"]);
    await runPigeonhole(["export", file, "--store", source], { pigeonhole });
    await old.api.post(queue, "tuesday");
    const under = ["sh", "-c", `"$@" export --store "$FROM" | sed '$d' | "$@" import --store "$TO"`, "sh"];
    const cutShort = await runPigeonhole([], { pigeonhole, under, env: { FROM: source, TO: store } });
    expect(cutShort.stderr).toContain("cut short");

    expect((await runPigeonhole(["import", file, "--store", store])).code).toBe(0);
    const api = old.api.at((await serverForTest(store, { applicationKeys })).url);
    expect(bodiesOf((await api.read(queue)).messages)).toEqual(["monday"]);
  });

  test.runIf(cassandra)("a server of it takes no limited key or token for a full one", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old } = await startVersion1(store);
    const server = await serverForTest(store, { applicationKeys });
    const api = old.at(server.url);
    const queue = await api.createQueue({ principles: "app:shop,bid:ada@example.com,sub:42" });
    const { key } = await server.core.applications.createKey("shop", { queues: [queue] });
    const mint = async (minter: Api, json: object) =>
      `Bearer ${(await minter.ok("POST", "/auth/v1/shop/tokens", { json })).token}`;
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
    const client = new Pigeonhole({ url: old.url, application: "shop", key: "key" });
    await expect(client.createToken(email, { rights: ["read"] })).rejects.toThrow("too old");
  });

  test.runIf(cassandra)("a server of it neither drops a schedule nor takes its timer", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old } = await startVersion1(store);
    const first = await serverForTest(store, { applicationKeys });
    const queue = await old.createQueue();
    const [path, json] = [`${queue}/schedules/report`, { every: "1h", message: { body: "tick" } }];
    await old.at(first.url).ok("PUT", path, { json });
    await first.close();
    expect((await old.call("PUT", path, { json })).status).toBe(404);
    await old.ok("PUT", queue, { json: { partitions: 2 } });
    // The only list of timers that it reads.
    expect(await cql(store, "SELECT queue FROM agenda")).toEqual([]);

    const server = await serverForTest(store, { applicationKeys });
    server.clock.advance({ seconds: 3600 });
    await expect.poll(async () => (await old.at(server.url).stats(queue)).size).toBe(1);
  });

  test.runIf(cassandra)("a server of it goes on working beside a newer one", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old } = await startVersion1(store);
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

  test.runIf(cassandra)("runs wait until the upgrade is finished, and a server of it then fails on them", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old, server: oldServer } = await startVersion1(store);
    const [queue, untouched] = [await queueWith(old, numbered(3)), await queueWith(old, ["untouched"])];
    const held = await old.reserve(queue, { timeout: 3600 });
    const early = await serverForTest(store, { applicationKeys });
    expect(early.logs.join()).toContain("migrate --finish");
    await old.at(early.url).post(queue, "3", "4");
    expect(bodiesOf((await old.read(queue)).messages)).toEqual(numbered(5));

    const finish = ["migrate", "--finish", "--store", store];
    expect(await runPigeonhole(finish)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/Version 1 .* 127\.0\.0\.1.*--force/),
    });
    expect(await cql(store, "SELECT runs FROM schema_version")).toMatchObject([{ runs: null }]);
    expect(await runPigeonhole([...finish, "--force"])).toMatchObject({ code: 0 });
    const server = await serverForTest(store, { applicationKeys });
    const api = old.at(server.url);
    expect(server.logs.join()).not.toContain("migrate --finish");
    const [{ key }] = await api.post(queue, ...numbered(3, 5));
    const text = { body: "x", headers: { "content-type": "text/plain" } };
    const tries = [
      () => old.call("GET", queue),
      () => old.call("GET", `${queue}/${key}`),
      () => old.call("GET", `${queue}/stats`),
      () => old.call("POST", `${queue}/reservations`, { json: { n: 10 } }),
      () => old.call("POST", queue, text),
      () => old.call("PUT", `${queue}/${key}`, text),
      () => old.call("DELETE", `${queue}/${key}`),
      () => old.call("DELETE", `${queue}/messages`),
    ];
    for (const call of tries) expect((await call()).status, String(call)).toBe(500);
    await expect(old.settle(queue, "ack", held)).rejects.toThrow("500");
    await expect.poll(() => oldServer.output.stdout).toContain("version 2");
    expect(bodiesOf(await old.reserve(untouched))).toEqual(["untouched"]);
    expect(bodiesOf((await api.read(queue)).messages)).toEqual(numbered(8));
    expect(bodiesOf(await api.reserve(queue, { n: 10 }))).toEqual(numbered(7, 1));
    expect(await api.stats(queue)).toMatchObject({ size: 8, reserved: 7, total_acked: 1 });

    // A server that was running meanwhile takes up runs by itself.
    const learner = new Log(early.core);
    const lastKind = async () => (await learner.append(["x"])) && (await storedRows(store, learner)).at(-1)?.kind;
    await expect.poll(lastKind, { interval: 500 }).toBe(4);

    // A sealed segment of runs, among others that it can use. By its clock they have expired, so it would drop them.
    const long = await api.createQueue();
    const clock = new TestClock(-7_200_000);
    const behind = { store: await open(store, clock), clock };
    onTestFinished(() => behind.store.close());
    const log = new Log(behind, await server.core.queues.get("shop", long));
    await appendSegment(behind, log.queue, ["0"], { ttlSeconds: 86_400 });
    await log.append(["1", "2"]);
    for (const body of ["3", "4"]) await appendSegment(behind, log.queue, [body]);
    await new Log(behind, { ...log.queue, consistency: "weak" }).append(["5"]);
    expect((await old.call("POST", `${long}/reservations`, { json: { n: 10 } })).status).toBe(500);
    await expect.poll(() => oldServer.output.stdout).toContain("Dead segments will be dropped later");
    expect(await log.bodies()).toEqual(numbered(6));
  });

  test.runIf(cassandra)("it fails, and hands out nothing, in a queue that has had a work key", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old } = await startVersion1(store);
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

  test.runIf(cassandra)("the newer one takes over what it has worn out, and it never misreads the result", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old } = await startVersion1(store);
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
    const { id } = await server.core.queues.get("shop", long);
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
    const busyRecord = await server.core.queues.get("shop", busy);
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
    const record = await server.core.queues.get("shop", shared);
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
