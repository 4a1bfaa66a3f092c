import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { reportUsage } from "../../../src/core/usage/report.ts";
import { queueWith } from "../../core/work/fixture.ts";
import type { Api } from "../../helpers/api.ts";
import { runPigeonhole } from "../../helpers/process.ts";
import { buildVersion1, hasVersion1 } from "../../helpers/releases.ts";
import { serverForTest } from "../../helpers/server.ts";
import { cassandra, stores, temporaryDirectory } from "../../helpers/stores.ts";
import { PUSHING, pushQueue } from "../../push/fixture.ts";
import { startReceiver } from "../../push/receiver.ts";
import { applicationKeys, startVersion1, workInProgress } from "./fixture.ts";

describe.runIf(hasVersion1)("version 1", () => {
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
    const refusal = await runPigeonhole(["serve", "--port", "0", "--store", store], { pigeonhole: buildVersion1() });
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
    expect((await runPigeonhole(["apps", "list", "--store", store], { pigeonhole: buildVersion1() })).stdout).toContain(
      "shop",
    );
  });
});
