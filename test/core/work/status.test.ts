import { describe, expect, test } from "vitest";
import { MAX_PROGRESS_BYTES, MAX_RESULT_BYTES } from "../../../src/model/limits.ts";
import { FrozenClock } from "../../helpers/clock.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";
import { numbered, putGroup, queueWith, statusOf } from "./fixture.ts";

const KEPT = { body: "job", keep_result: 100 };

describe.each(stores)("$name", (store) => {
  const clock = new FrozenClock();
  const suite = tappedSuite(store, { clock });

  /** A queue of its own with one message, and a way to ask for that one's status. */
  async function jobOf(message: object, settings = {}) {
    const { api } = suite;
    const queue = await api.createQueue(settings);
    const [{ key }] = await api.post(queue, message);
    return { api, queue, key, status: (query = "") => statusOf(api, queue, key, query) };
  }

  test("a job goes through its states, and its result is kept for its time", async () => {
    const { api, queue, key, status } = await jobOf({ ...KEPT, delay: 10 });
    const inSeconds = (seconds: number) => (clock.now() + seconds * 1000) / 1000;
    expect(await status()).toEqual({
      status: "ok",
      message_id: key,
      timestamp: expect.any(String),
      partition: 1,
      keep_result: 100,
      state: "delayed",
      attempts: 0,
      last_error: null,
      next_try_at: inSeconds(10),
      ended_at: null,
      progress: null,
      result: null,
    });
    clock.advance({ seconds: 10 });
    expect(await status()).toMatchObject({ state: "ready", next_try_at: null });

    const first = await api.reserve(queue);
    await api.settle(queue, "touch", first, { progress: { [first[0].reservation_id]: { percent: 40 } } });
    await api.settle(queue, "touch", first);
    expect(await status()).toMatchObject({ state: "reserved", attempts: 1, progress: { percent: 40 } });
    await api.settle(queue, "release", first, { delay: 5, error: "No luck" });
    expect(await status()).toMatchObject({ state: "retrying", last_error: "No luck", next_try_at: inSeconds(5) });
    expect(await api.stats(queue)).toMatchObject({ delayed: 1, retrying: 1, total_reserved: 1 });

    clock.advance({ seconds: 5 });
    const second = await api.reserve(queue);
    expect(await status()).toMatchObject({ state: "reserved", attempts: 2, progress: null });
    await api.settle(queue, "ack", second, { results: { [second[0].reservation_id]: [1, "two"] } });
    const done = { state: "done", attempts: 2, result: [1, "two"], ended_at: inSeconds(0) };
    clock.advance({ seconds: 99 });
    await api.ok("DELETE", `${queue}/${key}`);
    await api.ok("DELETE", `${queue}/messages`);
    expect(await status()).toMatchObject(done);
    clock.advance({ seconds: 1 });
    expect(await status()).toBeUndefined();
  });

  test("without keep_result a job has a status until it ends, and its result draws a warning", async () => {
    const { api, queue, status } = await jobOf({ body: "job" });
    expect(await status()).toMatchObject({ state: "ready", attempts: 0 });
    await api.reserve(queue, { timeout: 1 });
    clock.advance({ seconds: 1 });
    expect(await status()).toMatchObject({ state: "ready", attempts: 1, last_error: "The reservation lapsed" });
    const [{ reservation_id: id }] = await api.reserve(queue);
    const json = { reservation_ids: [id], results: { [id]: 1, other: 2 } };
    expect((await api.ok("POST", `${queue}/ack`, { json })).warnings).toEqual([
      expect.stringContaining("not one of the reservation_ids"),
      expect.stringContaining("without keep_result"),
    ]);
    expect(await status()).toBeUndefined();
  });

  test("each group has its own status", async () => {
    const { api, queue, status } = await jobOf(KEPT, { retention: "until_done" });
    await putGroup(api, queue, "audit");
    await api.settle(queue, "release", await api.reserve(queue), { dead: true, error: "Bad" });
    expect(await status()).toMatchObject({ state: "dead", last_error: "Bad", attempts: 1 });
    expect(await status("group=audit")).toMatchObject({ state: "ready" });
    await api.reserve(queue, { group: "audit", delete: true });
    expect(await status("group=audit")).toMatchObject({ state: "done" });
    expect(await api.stats(queue)).toMatchObject({ size: 0, dead: 1, total_cancelled: 0 });
  });

  test("a dead letter keeps no result of its own, and does again once it is redriven", async () => {
    const { api, queue } = await jobOf(KEPT);
    await api.settle(queue, "release", await api.reserve(queue), { dead: true });
    expect((await api.read(`${queue}.dead`)).messages[0]).not.toHaveProperty("keep_result");
    await api.ok("POST", `${queue}/redrive`);
    const [again] = await api.reserve(queue, { delete: true });
    expect(await statusOf(api, queue, again.message_id)).toMatchObject({ state: "done" });
  });

  test("a dead letter whose original is still stored is taken up again under the same id", async () => {
    const { api, queue, key, status } = await jobOf(KEPT);
    await putGroup(api, queue, "audit");
    await api.settle(queue, "release", await api.reserve(queue), { dead: true });
    await api.ok("POST", `${queue}/redrive`);
    expect(await status()).toMatchObject({ state: "ready", keep_result: 100 });
    await api.ok("DELETE", `${queue}/${key}`);
    expect(await status()).toMatchObject({ state: "cancelled" });
  });

  test("a delete cancels a job in any state, and its holder is told that the message is gone", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ retention: "until_done" });
    const posted = await api.post(queue, KEPT, KEPT, { ...KEPT, delay: 60 }, "plain");
    const [held] = await api.reserve(queue);
    const ids = posted.map(({ key }: { key: string }) => key);
    await api.ok("DELETE", `${queue}/${ids}`);

    const statuses = await Promise.all(ids.map((id: string) => statusOf(api, queue, id)));
    expect(statuses.map((status) => status?.state)).toEqual(["cancelled", "cancelled", "cancelled", undefined]);
    const reservation_ids = [held.reservation_id];
    expect(await api.ok("POST", `${queue}/release`, { json: { reservation_ids } })).toMatchObject({
      stale: reservation_ids,
      gone: reservation_ids,
    });
    expect(await api.stats(queue)).toMatchObject({ ready: 0, reserved: 0, delayed: 0, total_cancelled: 4 });
  });

  test("a job is shown as cancelled only once its worker can no longer finish it", async () => {
    const { api, queue, key, status } = await jobOf(KEPT);
    const held = await api.reserve(queue);
    const queueId = await suite.idOf(queue);
    void suite.tap.cutOffAt((call) => call.queueId === queueId && call.method === "ledgers.commit");
    await api.ok("DELETE", `${queue}/${key}`);
    suite.tap.reconnect();

    const cancelled = { state: "cancelled", ended_at: clock.now() / 1000 };
    expect(await status()).toMatchObject(cancelled);
    expect(await api.settle(queue, "ack", held)).toHaveLength(1);
    expect(await status()).toMatchObject(cancelled);
    expect(await api.stats(queue)).toMatchObject({ total_acked: 0, total_cancelled: 1 });
  });

  test("a dead job stays dead if it is deleted while it waits for room in the dead-letter queue", async () => {
    const full = await queueWith(suite.api, ["in the way"], { max_size: 1 });
    const { api, queue, key, status } = await jobOf(KEPT, { dead_letter_queue: full });
    await api.settle(queue, "release", await api.reserve(queue), { dead: true });
    expect(await status()).toMatchObject({ state: "dead" });
    await api.ok("DELETE", `${queue}/${key}`);
    expect(await status()).toMatchObject({ state: "dead" });
  });

  test("leaving out the group draws a warning if only other groups have workers", async () => {
    const { api, queue, status } = await jobOf(KEPT);
    expect(await status()).not.toHaveProperty("warnings");
    await api.reserve(queue, { group: "mailers" });
    expect((await status()).warnings).toEqual([expect.stringContaining("name it in group")]);
    expect(await status("group=mailers")).not.toHaveProperty("warnings");
  });

  test("a reservation that only lapsed is not gone", async () => {
    const { api, queue } = await jobOf(KEPT);
    const reservation_ids = [(await api.reserve(queue, { timeout: 1 }))[0].reservation_id];
    clock.advance({ seconds: 1 });
    expect(await api.ok("POST", `${queue}/touch`, { json: { reservation_ids } })).toEqual({
      status: "ok",
      stale: reservation_ids,
    });
  });

  test("debounce and a purge cancel too, and expiry leaves nothing", async () => {
    const debounced = { ...KEPT, debounce_key: "k", delay: 5 };
    const { api, queue, status } = await jobOf(debounced);
    const [second, brief] = await api.post(queue, debounced, { ...KEPT, ttl: 1 });
    expect(await status()).toMatchObject({ state: "cancelled", last_error: expect.stringContaining("debounce_key") });
    clock.advance({ seconds: 2 });
    expect(await statusOf(api, queue, brief.key)).toBeUndefined();
    await api.ok("DELETE", `${queue}/messages`);
    expect(await statusOf(api, queue, second.key)).toMatchObject({ state: "cancelled" });
    expect(await statusOf(api, queue, brief.key)).toBeUndefined();
  });

  test("a result is kept as it was written, whatever its shape, from JSON or from a form", async () => {
    const wide = JSON.stringify(Array(6000).fill(1));
    const value = `{"big":12345678901234567890,\n"wide":${wide},"deep":${"[".repeat(99)}${"]".repeat(99)},"s":"},\\""}`;
    for (const asForm of [false, true]) {
      const { api, queue, key } = await jobOf(KEPT);
      const [{ reservation_id: id }] = await api.reserve(queue);
      const results = `{ "${id}" : ${value} }`;
      const call = asForm
        ? { form: { reservation_ids: id, results } }
        : { body: `{"results":${results},"reservation_ids":["${id}"]}` };
      await api.ok("POST", `${queue}/ack`, call);
      expect(await (await api.fetch("GET", `${queue}/${key}/status`)).text()).toContain(
        `"result":${value.replace("\n", "")}}`,
      );
    }
  });

  test("a report that is too large or is no JSON is refused, and settles nothing", async () => {
    const { api, queue, status } = await jobOf(KEPT);
    const [{ reservation_id: id }] = await api.reserve(queue);
    const refusals: [string, number, string][] = [
      [`"results":{"${id}":"${"é".repeat(MAX_RESULT_BYTES / 2)}"}`, 413, "results"],
      [`"progress":{"${id}":"${"x".repeat(MAX_PROGRESS_BYTES)}"}`, 413, "progress"],
      [`"results":{"${id}":nonsense}`, 400, "results"],
      [`"results":{"${id}":1,}`, 400, "results"],
      [`"results":{"${id}":}`, 400, "results"],
      ['"results":[1]', 400, "results"],
      ['"results":"text"', 400, "results"],
      ['"results":{},', 400, "InvalidParameter"],
    ];
    for (const [fields, code, field] of refusals) {
      const answer = await api.call("POST", `${queue}/ack`, { body: `{"reservation_ids":["${id}"],${fields}}` });
      expect([answer.status, Object.keys(answer.json.error_msg)], fields.slice(0, 80)).toEqual([code, [field]]);
    }
    expect(await status()).toMatchObject({ state: "reserved" });
  });

  test("a PUT neither adds keep_result nor takes it away", async () => {
    const { api, queue, key, status } = await jobOf(KEPT);
    const [plain] = await api.post(queue, "plain");
    const put = { body: "new", headers: { "x-keep-result": "5" } };
    expect((await api.ok("PUT", `${queue}/${key},${plain.key}`, put)).warnings).toHaveLength(1);
    expect((await api.reserve(queue, { n: 2, delete: true })).map((it: typeof KEPT) => it.keep_result)).toEqual([
      100,
      undefined,
    ]);
    expect(await status()).toMatchObject({ state: "done", keep_result: 100 });
  });

  test("large results stay out of the way of jobs that keep none", async () => {
    const { api, tap } = suite;
    const queue = await queueWith(
      api,
      numbered(80).map(() => KEPT),
    );
    const held = await api.reserve(queue, { n: 80 });
    const result = "r".repeat(60_000);
    const results = Object.fromEntries(held.map((it: { reservation_id: string }) => [it.reservation_id, result]));
    expect(await api.settle(queue, "ack", held, { results })).toEqual([]);
    expect(await statusOf(api, queue, held[79].message_id)).toMatchObject({ result });

    await api.post(queue, "plain");
    const calls = await tap.during(async () => void (await api.settle(queue, "ack", await api.reserve(queue))));
    expect(calls.filter(({ method }) => method === "ledgers.page")).toEqual([]);
    const roots = calls.filter(({ method }) => method === "ledgers.root");
    expect(Math.max(...roots.map(({ result }) => JSON.stringify(result).length))).toBeLessThan(2000);
  });

  test("promote makes delayed and retrying jobs ready, in their keys' order", async () => {
    const { api } = suite;
    const queue = await api.createQueue();
    const posted = await api.post(
      queue,
      { body: "a1", work_key: "a" },
      { body: "a2", work_key: "a" },
      { body: "b", delay: 60 },
    );
    await api.settle(queue, "release", await api.reserve(queue), { delay: 60 });
    const waiting = api.reserve(queue, { n: 9, wait: 40 });
    const ids = posted.map(({ key }: { key: string }) => key);
    expect(await api.ok("POST", `${queue}/promote`, { json: { ids } })).toMatchObject({ promoted: 2, skipped: 1 });
    expect((await waiting).map(({ body }: typeof KEPT) => body).sort()).toEqual(["a1", "b"]);
    expect(await api.stats(queue)).toMatchObject({ ready: 1, reserved: 2, delayed: 0, retrying: 0 });
  });
});
