// Sweeps are run by hand here, so that a test can say what each one must leave. timers.test.ts has them run by themselves.

import { describe, expect, test } from "vitest";
import { LEASE_MS } from "../../../src/core/blobs/records.ts";
import { LINGER_MS } from "../../../src/core/blobs/sweeper.ts";
import { reportUsage } from "../../../src/core/usage/report.ts";
import { MAX_BLOB_REFERENCES } from "../../../src/model/limits.ts";
import type { Queue } from "../../../src/model/records.ts";
import { anyText, expectFaults } from "../../api/v1/helpers.ts";
import { serverForSuite, serverForTest } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { cassandra, stores } from "../../helpers/stores.ts";
import { BlobWatch, BYTES, expectBytes, NOTHING, ONE_BLOB, postBlob, SMALL_BODIES } from "./fixture.ts";

describe.each(stores)("$name", (store) => {
  const [watch, tap] = [new BlobWatch(), new StoreTap()];
  const suite = serverForSuite(store, { settings: SMALL_BODIES, wrapStore: (real) => tap.wrap(watch.wrap(real)) });

  /** A new application, whose queues are already marked, which on Cassandra would take a second each. */
  async function setUp(...settings: Record<string, unknown>[]) {
    const { core, clock } = suite.server;
    const api = await suite.server.newApplication();
    const names = await Promise.all(settings.map((each) => api.createQueue(each)));
    const queues: Queue[] = [];
    for (const name of names) {
      const queue = await core.queues.get(api.application, name);
      await core.store.queuesOf(api.application).swap(name, queue, { ...queue, hasBlobs: true, revision: "marked" });
      core.signals.notify(`queue:${api.application}/${name}`);
      queues.push(queue);
    }
    const sweep = async (): Promise<void> => {
      for (const queue of queues) await core.blobSweeper.sweep(queue);
    };
    /** What the store has once every blob that can go has gone. */
    const settled = async () => {
      await sweep();
      clock.advance({ seconds: LINGER_MS / 1000 });
      await sweep();
      return watch.stored(api);
    };
    return { api, names: names as [string, string, ...string[]], queues, clock, sweep, settled };
  }

  type Scene = Awaited<ReturnType<typeof setUp>>;

  test.each<[string, Record<string, unknown>, (scene: Scene, queue: string, address: string) => Promise<unknown>]>([
    ["a delete", {}, ({ api }, queue, address) => api.ok("DELETE", `${queue}/${address}`)],
    ["an ack", {}, async ({ api }, queue) => api.settle(queue, "ack", await api.reserve(queue))],
    ["a purge", { partitions: 3 }, ({ api }, queue) => api.ok("DELETE", `${queue}/messages`)],
    ["a PUT", {}, ({ api }, queue, address) => api.ok("PUT", `${queue}/${address}`, { body: "small" })],
    ["the queue's deletion", {}, ({ api }, queue) => api.ok("DELETE", queue)],
    ["its TTL", { message_ttl: 600 }, async ({ clock }) => clock.advance({ seconds: 600 })],
    [
      "its TTL in a weak queue",
      { message_ttl: 900, consistency: "weak" },
      async ({ clock }) => clock.advance({ seconds: 900 }),
    ],
  ])("a blob lasts until %s takes its message", async (_how, settings, end) => {
    const scene = await setUp(settings);
    const { api, names, settled } = scene;
    const { address } = await postBlob(api, names[0]);
    expect(await settled()).toEqual(ONE_BLOB);
    await expectBytes(api.fetch("GET", `${names[0]}/${address}/body`), BYTES);
    await end(scene, names[0], address);
    expect(await settled()).toEqual(NOTHING);
  });

  test("it lasts for as long as any message has it, and then lingers", async () => {
    const { api, names, settled, sweep } = await setUp({}, { partitions: 2 });
    const [first, second] = names;
    const { blob } = await postBlob(api, first);
    const copies = await api.post(second, ...[1, 1, 2].map((partition) => ({ blob_id: blob.id, partition })));
    await api.ok("DELETE", first);
    for (const { partition, key } of copies) {
      expect(await settled()).toEqual(ONE_BLOB);
      await expectBytes(api.fetch("GET", `${second}/${partition}:${key}/body`), BYTES);
      await api.ok("DELETE", `${second}/${partition}:${key}`);
    }
    await sweep();
    await expectBytes(api.fetch("GET", `${second}/blobs/${blob.id}`), BYTES);
    expect(await settled()).toEqual(NOTHING);
    await expectFaults(api.call("GET", `${second}/blobs/${blob.id}`), 404, { InvalidBlobID: anyText });
  });

  test("it follows a TTL that a retry extends, a dead letter and a redrive", async () => {
    const { api, names, clock, settled } = await setUp({ dead_letter_queue: "dead" }, { queue_name: "dead" });
    const [queue] = names;
    const { blob } = await postBlob(api, queue, "ttl=500");
    await api.settle(queue, "release", await api.reserve(queue), { delay: 1000 });
    clock.advance({ seconds: 1000 });
    expect(await settled()).toEqual(ONE_BLOB);
    await api.settle(queue, "release", await api.reserve(queue), { dead: true });
    expect(await settled()).toEqual(ONE_BLOB);
    expect((await api.read("dead")).messages).toMatchObject([{ blob, dead_letter: { queue } }]);
    expect(await api.ok("POST", `${queue}/redrive`)).toMatchObject({ redriven: 1 });
    expect(await settled()).toEqual(ONE_BLOB);
    await expectBytes(api.fetch("POST", `${queue}/reservations?raw=true&delete=true`), BYTES);
    expect(await settled()).toEqual(NOTHING);
  });

  test("a message that is deleted as it is taken leaves its blob for the reservation's time", async () => {
    const { api, names, clock, settled } = await setUp({}, {});
    await postBlob(api, names[0]);
    const [{ blob }] = await api.reserve(names[0], { delete: true, timeout: 3600 });
    expect([(await api.stats(names[0])).size, await settled()]).toEqual([0, ONE_BLOB]);
    await expectBytes(api.fetch("GET", `${names[0]}/blobs/${blob.id}`), BYTES);
    await api.post(names[1], { blob_id: blob.id, ttl: 3000 });
    clock.advance({ seconds: 3600 });
    expect(await settled()).toEqual(NOTHING);
  });

  test("a repeat stores one message and leaves one blob, and a refused post leaves none", async () => {
    const { api, names, settled } = await setUp({ max_size: 1 });
    const call = { headers: { "idempotency-key": "once" } };
    const first = await postBlob(api, names[0], "", call);
    expect(await postBlob(api, names[0], "", call)).toEqual(first);
    await expectFaults(api.call("POST", `${names[0]}/messages`, { body: BYTES }), 429, { QueueFull: anyText });
    expect(await settled()).toEqual(ONE_BLOB);
    await expectBytes(api.fetch("GET", `${names[0]}/${first.address}/body`), BYTES);
  });

  test("any bytes, even none, can be a blob", async () => {
    const { api, queues } = await setUp({});
    const { blobs, blobReferences, clock } = suite.server.core;
    for (const bytes of [Buffer.alloc(0), Buffer.from("x")]) {
      const { id } = await blobs.upload({ application: api.application, bytes: [bytes] }, async (blob) => {
        await blobReferences.keep(queues[0] as Queue, [blob], clock.now() + 60_000);
        return blob;
      });
      await expectBytes(api.fetch("GET", `${queues[0]?.name}/blobs/${id}`), bytes);
    }
  });

  test("each message counts its blob as stored bytes, until it goes", async () => {
    const { api, names, sweep } = await setUp({});
    const { core } = suite.server;
    const [queue] = names;
    await core.applications.update(api.application, (app) => ({
      ...app,
      quota: { maxStoredBytes: 2.5 * BYTES.length },
    }));
    const { blob, address } = await postBlob(api, queue);
    await api.post(queue, { blob_id: blob.id });
    expect((await reportUsage(core.store, api.application)).bytes / BYTES.length).toBeCloseTo(2, 2);
    await expectFaults(api.call("POST", `${queue}/messages`, { body: BYTES }), 429, { StorageFull: anyText });
    await expectFaults(api.call("POST", `${queue}/messages?blob_id=${blob.id}`), 429, { StorageFull: anyText });
    expect(await watch.stored(api)).toEqual(ONE_BLOB);
    await api.ok("DELETE", `${queue}/${address}`);
    await sweep();
    await postBlob(api, queue);
  });

  test("a long list of references is swept whole, and a blob has only so many", async () => {
    const { api, names, settled } = await setUp({ partitions: 125 });
    const { blob } = await postBlob(api, names[0]);
    await api.post(
      names[0],
      ...Array.from({ length: 125 }, (_, index) => ({ blob_id: blob.id, partition: index + 1 })),
    );
    const { blobRecords } = suite.server.core;
    const others = Array.from({ length: MAX_BLOB_REFERENCES - 126 }, (_, key) => ({
      key: `${key}`,
      queue: "q",
      queueId: "q",
    }));
    await blobRecords.addHolders(api.application, blob.id, others, MAX_BLOB_REFERENCES);
    await expectFaults(api.call("POST", `${names[0]}/messages?blob_id=${blob.id}`), 429, {
      TooManyReferences: anyText,
    });
    await api.ok("DELETE", `${names[0]}/messages`);
    await settled();
    expect((await blobRecords.find(api.application, blob.id))?.holders).toEqual(others);
  });

  test("messages without blobs cost nothing more, even beside those with", async () => {
    const { api, names } = await setUp({});
    const { core } = suite.server;
    const queueId = (await core.queues.get(api.application, names[0])).id;
    const calls = await tap.during(async () => {
      await api.post(names[0], "plain");
      await api.reserve(names[0]);
    });
    expect(calls.filter((call) => call.queueId === queueId && call.args[1] === "blobs")).toEqual([]);
  });

  test("a post that loses the race with the last sweep is refused, and one that wins keeps the blob", async () => {
    const other = store === cassandra ? await serverForTest(store.url(), { clock: suite.server.clock }) : suite.server;
    const isChange = (call: { method: string }) => call.method === "blobs.swap";
    for (const postWins of [false, true]) {
      const { api, names, queues, clock, sweep, settled } = await setUp({}, {});
      const { blob, address } = await postBlob(api, names[0]);
      await api.ok("DELETE", `${names[0]}/${address}`);
      await sweep();
      const held = tap.holdAt(isChange);
      const post = (url: string) => api.at(url).call("POST", `${names[1]}/messages?blob_id=${blob.id}`);
      const lastSweep = ({ core }: typeof other) => {
        clock.advance({ seconds: LINGER_MS / 1000 });
        return core.blobSweeper.sweep(queues[0] as Queue);
      };
      // The loser has read the blob's record, and is about to swap it.
      const loser = postWins ? lastSweep(suite.server) : post(suite.server.url);
      const letThrough = await held;
      tap.reconnect();
      const winner = await (postWins ? post(other.url) : lastSweep(other));
      letThrough();
      expect([winner, await loser]).toContainEqual(expect.objectContaining({ status: postWins ? 201 : 404 }));
      expect(await settled()).toEqual(postWins ? ONE_BLOB : NOTHING);
      expect((await api.stats(names[1])).size).toBe(postWins ? 1 : 0);
    }
  });

  test("a server that stands still past its lease does not leave a message without its blob", async () => {
    const { api, names, clock, settled } = await setUp({});
    const held = tap.holdAt(({ method }) => method === "logs.append");
    const answer = api.call("POST", `${names[0]}/messages`, { body: BYTES });
    const letThrough = await held;
    tap.reconnect();
    expect(await settled()).toEqual(ONE_BLOB);
    clock.advance({ seconds: LEASE_MS / 1000 });
    expect(await settled()).toEqual(NOTHING);
    letThrough();
    expect([(await answer).status, (await api.stats(names[0])).size]).toEqual([500, 0]);
  });
});
