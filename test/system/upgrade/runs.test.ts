import { describe, expect, onTestFinished, test } from "vitest";
import { numbered, queueWith } from "../../core/work/fixture.ts";
import { bodiesOf } from "../../helpers/api.ts";
import { TestClock } from "../../helpers/clock.ts";
import { cql } from "../../helpers/cql.ts";
import { runPigeonhole } from "../../helpers/process.ts";
import { hasVersion1 } from "../../helpers/releases.ts";
import { serverForTest } from "../../helpers/server.ts";
import { cassandra } from "../../helpers/stores.ts";
import { appendSegment, storedRows } from "../../store/cassandra/fixture.ts";
import { Log, open } from "../../store/fixture.ts";
import { applicationKeys, startVersion1 } from "./fixture.ts";

describe.runIf(hasVersion1 && cassandra)("version 1", () => {
  test("runs wait until the upgrade is finished, and a server of it then fails on them", async () => {
    const store = cassandra?.emptyUrl() ?? "";
    const { api: old, server: oldServer } = await startVersion1(store);
    const [queue, untouched] = [await queueWith(old, numbered(3)), await queueWith(old, ["untouched"])];
    const held = await old.reserve(queue, { timeout: 3600 });
    const early = await serverForTest(store, { applicationKeys });
    expect(early.logs.join()).toContain("migrate --finish");
    await old.at(early.url).post(queue, "3", "4");
    expect(bodiesOf((await old.read(queue)).messages)).toEqual(numbered(5));

    const large = { body: Buffer.alloc(2 ** 20 + 1) };
    const refused = await old.at(early.url).call("POST", `${queue}/messages`, large);
    expect([refused.status, refused.json.remedy]).toEqual([413, expect.stringContaining("migrate --finish")]);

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
    const [strong, weak] = [await api.createQueue(), await api.createQueue({ consistency: "weak" })];
    for (const name of [strong, weak]) await old.at(early.url).ok("POST", `${name}/messages`, large);
    // A weak queue has no runs to fail on.
    expect(bodiesOf((await old.read(weak)).messages)).toEqual([expect.stringContaining("is a blob")]);
    const text = { body: "x", headers: { "content-type": "text/plain" } };
    const tries = [
      () => old.call("GET", queue),
      () => old.call("GET", strong),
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
});
