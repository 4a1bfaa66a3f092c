import { describe, expect, test, vi } from "vitest";
import { topics } from "../../../src/core/signals.ts";
import { statusOf, WAIT } from "../../core/work/fixture.ts";
import { Listener } from "../../helpers/listener.ts";
import { serverForTest } from "../../helpers/server.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { cassandra, stores } from "../../helpers/stores.ts";

const KEPT = { body: "job", keep_result: 600 };

describe.each(stores)("$name", (store) => {
  const suite = tappedSuite(store);

  async function jobOf(message: object, settings = {}) {
    const queue = await suite.api.createQueue(settings);
    const [{ key }] = await suite.api.post(queue, message);
    return { api: suite.api, queue, key, path: `${queue}/${key}/status` };
  }

  test("wait holds the answer until the job has ended, or else gives the status as it is", async () => {
    const { api, queue, key } = await jobOf(KEPT);
    expect(await statusOf(api, queue, key, "wait=0.05")).toMatchObject({ state: "ready" });
    const { answer } = await suite.parked(queue, () => statusOf(api, queue, key, `wait=${WAIT}`), "logs.get");
    await api.settle(queue, "release", await api.reserve(queue));
    const held = await api.reserve(queue);
    await api.settle(queue, "ack", held, { results: { [held[0].reservation_id]: "fine" } });
    expect(await answer).toMatchObject({ state: "done", attempts: 2, result: "fine" });
  });

  test("a stream gives each change, closes after the last, and tells a browser not to come back", async () => {
    const { api, queue, path } = await jobOf({ ...KEPT, delay: 600 });
    const listener = await Listener.at(api, path);
    const expectNext = async (fields: object) => expect(await listener.take(1)).toMatchObject([fields]);
    await expectNext({ state: "delayed" });
    await api.ok("POST", `${queue}/promote`, { json: { ids: [path.split("/")[1]] } });
    await expectNext({ state: "ready" });
    const [{ reservation_id: id }] = await api.reserve(queue);
    await expectNext({ state: "reserved", progress: null });
    await api.ok("POST", `${queue}/touch`, { json: { reservation_ids: [id] } });
    await api.ok("POST", `${queue}/touch`, {
      body: `{"reservation_ids":["${id}"],"progress":{"${id}":[\n\n"a\\nb"]}}`,
    });
    await expectNext({ progress: ["a\nb"] });
    await api.ok("POST", `${queue}/ack`, { json: { reservation_ids: [id], results: { [id]: 1 } } });
    expect(await listener.take()).toMatchObject([{ state: "done", result: 1 }]);

    const headers = { accept: "text/event-stream", "last-event-id": listener.lastEventId };
    expect((await api.call("GET", path, { headers })).status).toBe(204);
    expect(await (await Listener.at(api, path, "reserved")).take()).toMatchObject([{ state: "done" }]);
  });

  test("a change wakes no one here who follows another job, and has no message fetched again", async () => {
    const { api, queue, path } = await jobOf(KEPT);
    const [{ reservation_id: id }] = await api.reserve(queue);
    const queueId = await suite.idOf(queue);
    const listener = await Listener.at(api, path);
    const shared = suite.server.core.signals.watch([topics.status({ id: queueId }, id.split("-")[1])]);
    const fire = vi.spyOn(shared, "fire");
    const calls = await suite.tap.during(async () => {
      await api.ok("POST", `${queue}/touch`, { json: { reservation_ids: [id], progress: { [id]: 1 } } });
      expect(await listener.take(2)).toMatchObject([{ progress: null }, { progress: 1 }]);
    });
    listener.close();
    shared.close();
    expect(fire).not.toHaveBeenCalled();
    expect(calls.filter((call) => call.queueId === queueId && call.method === "logs.get")).toEqual([]);
  });

  test("a stream follows the clock with no one calling", async () => {
    const { api, queue, path } = await jobOf(KEPT);
    await api.settle(queue, "release", await api.reserve(queue), { delay: 0.3 });
    const listener = await Listener.at(api, path);
    await expect.poll(async () => (await listener.take(1))[0].state).toBe("ready");
    listener.close();
  });

  test("a job that keeps nothing ends its stream, and is then a 404", async () => {
    const { api, queue, path } = await jobOf({ body: "job" });
    const listener = await Listener.at(api, path);
    await api.reserve(queue, { delete: true });
    expect(await listener.take()).toMatchObject([{ state: "ready" }]);
    expect((await api.call("GET", path, { headers: { accept: "text/event-stream" } })).status).toBe(404);
  });

  test("a stream ends when its listener loses the right to read", async () => {
    const { api, queue, path } = await jobOf(KEPT, { type: "public" });
    const listener = await Listener.at(api.as(undefined), path);
    await api.ok("PUT", queue, { json: { type: "user" } });
    expect(await listener.take()).toMatchObject([{ state: "ready" }]);
    expect(listener.comments.at(-1)).toContain("Access was denied");
  });

  test.runIf(store === cassandra)("a listener hears of work that another server does", async () => {
    const { api, queue, path } = await jobOf(KEPT);
    const elsewhere = api.at((await serverForTest(suite.server.storeUrl)).url);
    const listener = await Listener.at(api, path);
    await elsewhere.settle(queue, "release", await elsewhere.reserve(queue), { dead: true, error: "Bad" });
    expect((await listener.take()).at(-1)).toMatchObject({ state: "dead", last_error: "Bad" });
  });
});
