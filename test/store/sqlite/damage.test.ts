import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { expect, test } from "vitest";
import { bodiesOf } from "../../helpers/api.ts";
import { runPigeonhole } from "../../helpers/process.ts";
import { serverForTest, startTestServer } from "../../helpers/server.ts";
import { sqlite, temporaryDirectory } from "../../helpers/stores.ts";

const BODIES = ["pay 100", "pay 120", "pay 140"];

/** A stopped store, with the same messages in `queue` and in `other`. */
async function stoppedStore(fields: object = {}) {
  const url = sqlite.url();
  const server = await startTestServer(url);
  const api = await server.newApplication();
  const [queue, other] = [await api.createQueue({ queue_name: "payments" }), await api.createQueue()];
  const ids = (await api.post(queue, ...BODIES.map((body) => ({ body, ...fields })))).map(({ key }) => key);
  await api.post(other, "healthy");
  await api.reserve(other, { group: "audit", timeout: 1 });
  await server.close();

  const path = url.slice("sqlite:".length);
  return {
    ...{ path, queue, other, ids },
    command: (...args: string[]) => runPigeonhole([...args, "--store", url]),
    flipBitIn(text: string, offset = 0) {
      const file = readFileSync(path);
      file[file.indexOf(text) + offset] ^= 1;
      writeFileSync(path, file);
    },
    alter(sql: string) {
      const database = new Sqlite(path);
      database.exec(sql);
      database.close();
    },
    /** Zeroes the first page of a table or an index. */
    zeroPageOf(name: string) {
      const database = new Sqlite(path);
      const page = Number(database.prepare("SELECT rootpage FROM sqlite_schema WHERE name = ?").pluck().get(name));
      database.close();
      writeFileSync(path, readFileSync(path).fill(0, (page - 1) * 4096, page * 4096));
    },
    async start() {
      const restarted = await serverForTest(url);
      return { server: restarted, api: api.at(restarted.url) };
    },
  };
}

const damaged = (text: string) => ({ status: 500, json: { error_msg: { Damaged: expect.stringContaining(text) } } });

test("a damaged message fails the reads that include it, by name, and the rest is served", async () => {
  const { queue, other, ids, flipBitIn, start } = await stoppedStore();
  flipBitIn("pay 120", 5);
  const { api } = await start();
  for (const path of [queue, `${queue}/${ids[1]}`, `${queue}/${ids[1]}/body`]) {
    expect(await api.call("GET", path)).toMatchObject(damaged(`1:${ids[1]} is damaged. Delete it, or PUT it again`));
  }
  expect(bodiesOf((await api.read(queue, { limit: 1 })).messages)).toEqual(["pay 100"]);
  expect(bodiesOf((await api.read(queue, { since: ids[2] })).messages)).toEqual(["pay 140"]);
  expect(bodiesOf((await api.read(other)).messages)).toEqual(["healthy"]);

  await api.ok("DELETE", `${queue}/${ids[1]}`);
  expect(bodiesOf((await api.read(queue)).messages)).toEqual(["pay 100", "pay 140"]);
});

test("the command line deletes a damaged message", async () => {
  const { queue, ids, flipBitIn, start } = await stoppedStore();
  flipBitIn("pay 120", 5);
  const { api, server } = await start();
  const { key } = await server.core.applications.createKey(api.application);
  const connection = ["--url", server.url, "--app", api.application, "--key", key];
  expect(await runPigeonhole(["jobs", "cancel", queue, ids[1], ...connection])).toMatchObject({ code: 0 });
  expect(bodiesOf((await api.read(queue)).messages)).toEqual(["pay 100", "pay 140"]);
});

test.each([{}, { delay: 1 }])(
  "workers step round a damaged message with %j, and get it once it is PUT again",
  async (fields) => {
    const { queue, ids, flipBitIn, start } = await stoppedStore(fields);
    flipBitIn("pay 120", 5);
    const { api, server } = await start();
    server.clock.advance({ seconds: 2 });
    expect(bodiesOf(await api.reserve(queue, { n: 10, delete: true }))).toEqual(["pay 100", "pay 140"]);
    expect(await api.stats(queue)).toMatchObject({ ready: 0, delayed: 1 });
    expect(server.logs.filter((line) => line.includes(`1:${ids[1]}`) && line.includes("is damaged"))).toHaveLength(1);

    await api.ok("PUT", `${queue}/${ids[1]}`, { body: "pay 120" });
    server.clock.advance({ seconds: 61 });
    expect(bodiesOf(await api.reserve(queue, { n: 10, delete: true }))).toEqual(["pay 120"]);
    expect(await api.stats(queue)).toMatchObject({ size: 0, ready: 0, delayed: 0 });
  },
);

test("check, backup and export refuse a damaged message, and a repair sets it aside", async () => {
  const { path, queue, ids, flipBitIn, command, start } = await stoppedStore();
  expect(await command("check")).toMatchObject({ code: 0, stdout: `${path} is sound.\n` });
  flipBitIn("pay 120", 5);

  const found = await command("check");
  expect(found).toMatchObject({ code: 1, stderr: expect.stringContaining("check --repair") });
  expect(found.stdout).toMatch(new RegExp(`^"app\\w+/payments": the message 1:${ids[1]} is damaged\n$`));
  for (const name of ["backup", "export"]) {
    const copy = join(temporaryDirectory(), "copy");
    expect(await command(name, copy)).toMatchObject({ code: 1, stderr: expect.stringContaining("is damaged") });
    expect(existsSync(copy)).toBe(false);
  }

  expect(await command("check", "--repair")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("Moved 1 damaged"),
  });
  const salvage = JSON.parse(readFileSync(`${path}-damaged.jsonl`, "utf8"));
  expect(salvage.message_id).toBe(ids[1]);
  expect(atob(salvage.base64)).toContain("pay 130");
  const { api } = await start();
  expect(bodiesOf((await api.read(queue)).messages)).toEqual(["pay 100", "pay 140"]);
  expect(await api.stats(queue)).toMatchObject({ size: 2 });
});

test.each([
  ["a run's key", "UPDATE runs SET expires_at = expires_at - 1 WHERE count = 3"],
  ["a run's count", "UPDATE runs SET count = 2 WHERE count = 3"],
  ["a summary", "UPDATE segments SET size = 4 WHERE size = 3"],
  ["a summary's last expiry", "UPDATE segments SET last_expiry = 1 WHERE size = 3"],
  ["a summary's bounds", "UPDATE segments SET last_id = first_id, first_id = 'f' WHERE size = 3"],
  ["a run's lane", "UPDATE runs SET lane = 99 WHERE count = 3"],
])("damage to %s fails reads, and a repair loses nothing", async (_name, sql) => {
  const { path, queue, other, alter, command, start } = await stoppedStore();
  alter(sql);
  const { api, server } = await start();
  expect(await api.call("GET", queue)).toMatchObject(damaged("pigeonhole check"));
  expect(await api.call("POST", `${queue}/reservations`)).toMatchObject(damaged("pigeonhole check"));
  expect(bodiesOf((await api.read(other)).messages)).toEqual(["healthy"]);
  expect(await command("check", "--repair")).toMatchObject({ code: 1, stderr: expect.stringContaining("Stop it") });
  await server.close();

  expect(await command("check", "--repair")).toMatchObject({ code: 0 });
  expect(existsSync(`${path}-damaged.jsonl`)).toBe(false);
  expect(bodiesOf((await (await start()).api.read(queue)).messages)).toEqual(BODIES);
});

test.each([
  ["a run's first expiry", "UPDATE runs SET first_expiry = first_expiry + 1 WHERE count = 3"],
  ["a run's bytes", "UPDATE runs SET bytes = 0 WHERE count = 3"],
  ["a summary's bytes", "UPDATE segments SET bytes = bytes + 1 WHERE size = 3"],
  ["a lane's total", "UPDATE lanes SET total = total + 4096 WHERE size = 3"],
  ["a lane's count of expired messages", "UPDATE lanes SET expired = 64 WHERE size = 3"],
  ["the figure that those two are checked against", "UPDATE lanes SET unexpired = 1 WHERE size = 3"],
])("damage to %s, which no read notices, is found by a check and mended", async (_name, sql) => {
  const { queue, alter, command, start } = await stoppedStore();
  alter(sql);
  expect(await command("check")).toMatchObject({ code: 1, stdout: expect.stringContaining(queue) });
  expect(await command("check", "--repair")).toMatchObject({ code: 0 });
  const { api, server } = await start();
  expect(await api.stats(queue)).toMatchObject({ size: 3, total_messages: 3, total_expired: 0 });
  const record = await server.core.queues.get(api.application, queue);
  expect(await server.core.store.logs.volume(record, 1)).toMatchObject({ bytes: BODIES.join("").length });
});

test("a run that strays into another queue is not served there, and is missed in its own", async () => {
  const { queue, other, alter, start } = await stoppedStore();
  alter("UPDATE runs SET lane = (SELECT lane FROM runs WHERE count = 1) WHERE count = 3");
  const { api } = await start();
  expect(await api.call("GET", queue)).toMatchObject(damaged("The index of partition 1"));
  expect(JSON.stringify(await api.call("GET", other))).not.toContain("pay");
});

test("damaged progress fails only its group, which a repair starts again", async () => {
  const { other, alter, command, start } = await stoppedStore();
  alter(`UPDATE ledger_pages SET content = content || ' ' WHERE ledger NOT IN ('default', 'retention')`);
  const { api, server } = await start();
  expect(await api.call("POST", `${other}/reservations?group=audit`)).toMatchObject(damaged("The group's progress"));
  expect(bodiesOf(await api.reserve(other))).toEqual(["healthy"]);
  await server.close();

  expect(await command("check", "--repair")).toMatchObject({ code: 0, stdout: expect.stringContaining('"audit"') });
  expect(bodiesOf(await (await start()).api.reserve(other, { group: "audit" }))).toEqual(["healthy"]);
});

test("a damaged record fails only its queue, and needs a backup", async () => {
  const { queue, other, alter, command, start } = await stoppedStore();
  alter(`UPDATE records SET value = replace(value, '"user"', '"public"') WHERE name = 'payments'`);
  const { api, server } = await start();
  expect(await api.as(undefined).call("GET", queue)).toMatchObject(damaged("A record of the catalogue"));
  expect(bodiesOf((await api.read(other)).messages)).toEqual(["healthy"]);
  await server.close();
  expect(await command("check", "--repair")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Restore a backup"),
  });
});

test("the sweeper gets past a damaged run", async () => {
  const { path, queue, other, alter, start } = await stoppedStore();
  const first = await start();
  await first.api.post(queue, { body: "short", ttl: 5 }, "long");
  await first.api.post(other, { body: "later", ttl: 10 });
  await first.server.close();
  alter("UPDATE runs SET packed = x'00' WHERE count = 2");
  const { server } = await start();
  server.clock.advance({ seconds: 11 });
  const database = new Sqlite(path, { readonly: true });
  await expect.poll(() => database.prepare("SELECT total(count) FROM runs").pluck().get()).toBe(6);
  database.close();
  expect(server.logs.join()).toContain("Sweeping failed");
});

test.each([
  ["a partition's size", "UPDATE lanes SET size = 0"],
  ["a summary's first id", "UPDATE segments SET first_id = substr(first_id, 1, 30) || '!'"],
])("damage to %s that a read can do without hides nothing", async (_name, sql) => {
  const { queue, alter, start } = await stoppedStore();
  alter(sql);
  expect(bodiesOf(await (await start()).api.reserve(queue, { n: 10 }))).toEqual(BODIES);
});

test("the sweeper does not delete a run whose expiry is damaged", async () => {
  const { queue, alter, command, start } = await stoppedStore();
  const first = await start();
  await first.api.post(queue, { body: "short", ttl: 5 });
  await first.server.close();
  alter("UPDATE runs SET expires_at = 1 WHERE count = 3");
  const { server } = await start();
  server.clock.advance({ seconds: 6 });
  await expect.poll(() => server.logs.join()).toContain("Sweeping failed");
  await server.close();
  expect(await command("check", "--repair")).toMatchObject({ code: 0 });
  expect(bodiesOf((await (await start()).api.read(queue, { limit: 3 })).messages)).toEqual(BODIES);
});

test("posts that outgrow a damaged summary do not hide the damage", async () => {
  const { queue, alter, start } = await stoppedStore();
  alter("DELETE FROM runs WHERE count = 3");
  const { api } = await start();
  for (const count of [1000, 1000, 100]) await api.post(queue, ...Array(count).fill("more"));
  expect(await api.call("GET", queue)).toMatchObject(damaged("The index of partition 1"));
});

test.each(["runs_in_order", "segments", "sqlite_autoindex_lanes_1"])(
  "a repair of a zeroed page of %s loses nothing",
  async (name) => {
    const { path, queue, other, zeroPageOf, command, start } = await stoppedStore();
    zeroPageOf(name);
    expect(await command("check", "--repair")).toMatchObject({ code: 0, stdout: expect.stringContaining("repaired") });
    expect(existsSync(`${path}-repair`)).toBe(false);
    const { api } = await start();
    expect(bodiesOf((await api.read(queue)).messages)).toEqual(BODIES);
    expect(await api.stats(other)).toMatchObject({ size: 1, groups: [{ name: "default" }, { name: "audit" }] });
  },
);

test("a zeroed page of messages needs a backup, and a repair leaves the file as it was", async () => {
  const { path, zeroPageOf, command } = await stoppedStore();
  zeroPageOf("runs");
  const before = readFileSync(path);
  expect(await command("check", "--repair")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Restore a backup"),
  });
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("a newer schema is not judged or repaired", async () => {
  const { alter, command } = await stoppedStore();
  alter("PRAGMA user_version = 99");
  expect(await command("check", "--repair")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Upgrade Pigeonhole"),
  });
});
