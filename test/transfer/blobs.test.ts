import Database from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { LINGER_MS } from "../../src/core/blobs/sweeper.ts";
import { fail } from "../../src/model/errors.ts";
import { checkDatabase, copyDatabase } from "../../src/store/sqlite/maintenance.ts";
import { overriding } from "../../src/support/overriding.ts";
import { lineEncoder } from "../../src/transfer/codec.ts";
import { BlobWatch, BYTES, expectBytes, NOTHING, ONE_BLOB, postBlob, SMALL_BODIES } from "../core/blobs/fixture.ts";
import { serverForTest } from "../helpers/server.ts";
import { sqlite, stores } from "../helpers/stores.ts";
import { coreBeside, exportOf, importInto, newPath } from "./fixture.ts";

/** One blob, in two queues. */
async function sharedBlobOn(url: string) {
  const server = await serverForTest(url, { settings: SMALL_BODIES });
  const api = await server.newApplication();
  const { address, blob } = await postBlob(api, "a", "create=true");
  await api.ok("POST", `b/messages?create=true&blob_id=${blob.id}`);
  return { server, api, address, blob };
}

async function watchedServer(url: string) {
  const watch = new BlobWatch();
  return { watch, target: await serverForTest(url, { wrapStore: watch.wrap }) };
}

describe.each(stores.map((from, index) => ({ from, to: stores.at(index - 1) ?? from })))(
  "$from.name to $to.name",
  ({ from, to }) => {
    test("a blob moves once, under its id, through an import that is cut short, and goes with its last message", async () => {
      const { server, api: source, address, blob } = await sharedBlobOn(from.url());
      const exported = await exportOf(server, source);
      expect(exported.match(/"type":"chunk"/g)).toHaveLength(3);

      const { watch, target } = await watchedServer(to.url());
      await expect(importInto(target.core, exported.slice(0, exported.length / 2))).rejects.toThrow("cut short");
      expect(await watch.stored(source)).toEqual(NOTHING);
      const dying = coreBeside(target, (store) => ({
        ...store,
        logs: overriding(store.logs, { revise: () => Promise.reject(fail.uncertain()) }),
      }));
      await expect(importInto(dying, exported)).rejects.toThrow("storage");
      await importInto(target.core, exported);

      const api = source.at(target.url);
      await expectBytes(api.fetch("GET", `a/${address}/body`), BYTES);
      const queues = await Promise.all(["a", "b"].map((name) => target.core.queues.get(api.application, name)));
      for (const { name, hasBlobs } of queues) {
        expect([hasBlobs, await watch.stored(api)]).toEqual([true, ONE_BLOB]);
        await expectBytes(api.fetch("GET", `${name}/blobs/${blob.id}`), BYTES);
        await api.ok("DELETE", `${name}/messages`);
        for (const queue of [...queues, ...queues]) {
          await target.core.blobSweeper.sweep(queue);
          target.clock.advance({ seconds: LINGER_MS / 1000 });
        }
      }
      expect(await watch.stored(api)).toEqual(NOTHING);
    });
  },
);

test("an export whose blob is missing or altered is refused", async () => {
  const { server, api } = await sharedBlobOn(sqlite.url());
  const lines = (await exportOf(server, api))
    .trim()
    .split("\n")
    .map((line) => ({ ...JSON.parse(line), crc: undefined }));
  const firstChunk = lines.find(({ type }) => type === "chunk");
  for (const edited of [
    lines.filter(({ type }) => type !== "chunk" && type !== "blob"),
    lines.filter((line) => line !== firstChunk),
  ]) {
    const { watch, target } = await watchedServer(sqlite.url());
    await expect(importInto(target.core, edited.map(lineEncoder()).join(""))).rejects.toThrow("does not match");
    expect(await watch.stored(api)).toEqual(NOTHING);
  }
});

test("a backup has the blob, and a flipped bit in it is found by a check, a read and an export", async () => {
  const { server, api: source, address, blob } = await sharedBlobOn(sqlite.url());
  const file = newPath("copy.db");
  await copyDatabase(server.storeUrl.slice("sqlite:".length), file, () => {});
  const database = new Database(file);
  const chunk = database.prepare<[], Buffer>("SELECT bytes FROM chunks WHERE number = 1").pluck().get() as Buffer;
  expect((await checkDatabase(file)).damage).toEqual([]);
  chunk[9] ^= 1;
  database.prepare("UPDATE chunks SET bytes = ? WHERE number = 1").run(chunk);
  database.close();
  expect((await checkDatabase(file)).damage).toEqual([expect.stringMatching(`${blob.id} is damaged.*"a", "b"`)]);

  const copy = await serverForTest(`sqlite:${file}`);
  const api = source.at(copy.url);
  const get = (range: string) => api.fetch("GET", `a/${address}/body`, { headers: { range } });
  await expectBytes(get("bytes=0-99"), BYTES.subarray(0, 100), 206);
  await expect((await get("bytes=0-")).arrayBuffer()).rejects.toThrow();
  expect(await (await get("bytes=300000-")).json()).toMatchObject({
    error_msg: { Damaged: expect.stringContaining(blob.id) },
  });
  await expect(exportOf(copy, api)).rejects.toThrow("damaged");
});
