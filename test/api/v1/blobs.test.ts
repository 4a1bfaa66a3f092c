import { gzipSync } from "node:zlib";
import { describe, expect, test, vi } from "vitest";
import { CHUNK_BYTES } from "../../../src/model/blob.ts";
import type { Scope } from "../../../src/model/records.ts";
import { sleep } from "../../../src/support/timing.ts";
import { BlobWatch, BYTES, expectBytes, NOTHING, postBlob, SMALL_BODIES, sha256Of } from "../../core/blobs/fixture.ts";
import type { Api } from "../../helpers/api.ts";
import { RawConnection } from "../../helpers/raw-request.ts";
import { serverForSuite, serverForTest } from "../../helpers/server.ts";
import { sqlite, stores } from "../../helpers/stores.ts";
import { anyText, expectFaults } from "./helpers.ts";

const MAX_BLOB_BYTES = 4 * 2 ** 20;
const settings = { ...SMALL_BODIES, maxBlobBytes: MAX_BLOB_BYTES };

/** With no Content-Length. */
const postChunked = (api: Api, queue: string, bytes: Buffer): Promise<Response> =>
  fetch(api.urlOf(`${queue}/messages`), {
    method: "POST",
    headers: { authorization: api.authorization ?? "" },
    body: new Blob([new Uint8Array(bytes)]).stream(),
    duplex: "half",
  } as RequestInit);

describe.each(stores)("$name", (store) => {
  const watch = new BlobWatch();
  const suite = serverForSuite(store, { settings, wrapStore: watch.wrap });

  test("a large body becomes a blob however it is framed, and every kind of read shows it", async () => {
    const { api } = suite;
    const headers = { "content-type": "image/png", "x-custom-data": "a=b" };
    const { address, blob } = await postBlob(api, "scans", "create=true", { headers });
    expect(blob).toEqual({ id: expect.stringMatching(/^[0-9a-f]{32}$/), size: BYTES.length, sha256: sha256Of(BYTES) });
    await postBlob(api, "scans", "", { body: gzipSync(BYTES), headers: { "content-encoding": "gzip" } });
    for (const size of [BYTES.length, CHUNK_BYTES, 1001, 1000])
      await postChunked(api, "scans", BYTES.subarray(0, size));

    const { messages } = await api.read("scans");
    const [first] = messages;
    const fields = {
      message_id: anyText,
      timestamp: anyText,
      partition: 1,
      content_type: "image/png",
      metadata: { a: "b" },
    };
    expect(first).toEqual({ ...fields, blob });
    const sizes = [BYTES.length, BYTES.length, BYTES.length, CHUNK_BYTES, 1001, 1000];
    for (const [index, size] of sizes.entries()) {
      expect("blob" in messages[index]).toBe(size > 1000);
      await expectBytes(api.fetch("GET", `scans/${messages[index].message_id}/body`), BYTES.subarray(0, size));
    }
    expect((await api.ok("GET", "scans/work?state=ready")).messages[0]).toMatchObject({ blob });
    expect((await api.read("scans", { where: "size=1" })).messages).toEqual([]);

    const head = await api.fetch("HEAD", `scans/${address}/body`);
    expect(Object.fromEntries(head.headers)).toMatchObject({
      ...headers,
      "content-length": String(BYTES.length),
      "content-security-policy": expect.stringContaining("sandbox"),
      "x-blob-id": blob.id,
      etag: `"${blob.sha256}"`,
    });
    const raw = await api.fetch("POST", "scans/reservations?raw=true");
    expect(raw.headers.get("x-reservation-id")).toEqual(anyText);
    await expectBytes(raw, BYTES);
    const iron = await api.as(`OAuth ${api.key}`).ok("GET", `/3/projects/${api.application}/queues/scans/messages`);
    expect(iron.messages[0]).toMatchObject({ body: expect.stringContaining("/blobs/"), blob: { size: BYTES.length } });
    await vi.waitFor(() => expect(suite.server.core.memory.bytes).toBe(0));
  });

  test("Range gives any part of a blob or a small body", async () => {
    const { api } = suite;
    const queue = await api.createQueue();
    const { address, blob } = await postBlob(api, queue);
    const small = await postBlob(api, queue, "", { body: BYTES.subarray(0, 900) });
    for (const [path, bytes] of [
      [`${address}/body`, BYTES],
      [`blobs/${blob.id}`, BYTES],
      [`${small.address}/body`, BYTES.subarray(0, 900)],
    ] as const) {
      const get = (headers: Record<string, string>) => api.fetch("GET", `${queue}/${path}`, { headers });
      const edge = Math.min(CHUNK_BYTES, 450 * Math.ceil(bytes.length / 900));
      for (const [range, start, end] of [
        ["0-0", 0, 1],
        [`${edge - 1}-${edge}`, edge - 1, edge + 1],
        [`${edge}-`, edge, bytes.length],
        ["-7", bytes.length - 7, bytes.length],
        ["5-99999999999999999999", 5, bytes.length],
      ] as const) {
        const answer = await get({ range: `bytes=${range}` });
        expect(answer.headers.get("content-range")).toBe(`bytes ${start}-${end - 1}/${bytes.length}`);
        await expectBytes(answer, bytes.subarray(start, end), 206);
      }
      const beyond = await get({ range: `bytes=${bytes.length}-` });
      expect([beyond.status, beyond.headers.get("content-range")]).toEqual([416, `bytes */${bytes.length}`]);
      const several = await get({ range: "bytes=0-1,5-6" });
      expect(several.headers.get("x-warning")).toContain("Range had no effect");
      await expectBytes(several, bytes);
      const etag = several.headers.get("etag") ?? "";
      await expectBytes(get({ range: "bytes=1-2", "if-range": etag }), bytes.subarray(1, 3), 206);
      await expectBytes(get({ range: "bytes=1-2", "if-range": '"other"' }), bytes);
      expect((await get({ "if-none-match": etag })).status).toBe(304);
    }
  });

  test("an upload that is too large, damaged or cut off leaves nothing", async () => {
    const api = await suite.server.newApplication();
    const queue = await api.createQueue();
    const declared = await RawConnection.startPost(api, `${queue}/messages`, `Content-Length: ${MAX_BLOB_BYTES + 1}`);
    const misfiled = await RawConnection.startPost(api, `${queue}/messages?partition=2`, "Content-Length: 5000");
    expect([await declared.status(), await misfiled.status()]).toEqual([413, 400]);
    expect((await postChunked(api, queue, Buffer.alloc(MAX_BLOB_BYTES + 1))).status).toBe(413);
    const zipped = (body: Buffer) =>
      api.call("POST", `${queue}/messages`, { body, headers: { "content-encoding": "gzip" } });
    await expectFaults(zipped(gzipSync(Buffer.alloc(2 * MAX_BLOB_BYTES))), 413, {
      body: expect.stringContaining("blob"),
    });
    await expectFaults(zipped(gzipSync(BYTES).subarray(0, -3)), 400, { "Content-Encoding": anyText });
    expect(await watch.stored(api)).toEqual(NOTHING);

    const cut = await RawConnection.startPost(api, `${queue}/messages`, `Content-Length: ${MAX_BLOB_BYTES}`);
    cut.socket.write(BYTES);
    await expect.poll(() => watch.stored(api)).toEqual({ blobs: 1, chunks: 2 });
    cut.socket.destroy();
    await expect.poll(() => watch.stored(api)).toEqual(NOTHING);
    expect((await api.stats(queue)).total_messages).toBe(0);
    await vi.waitFor(() => expect(suite.server.core.memory.bytes).toBe(0));
  });
});

describe("blob_id", () => {
  const suite = serverForSuite(sqlite, { settings });

  test("needs the right to read or consume a queue that has the blob, in the same application", async () => {
    const { api, server } = suite;
    const [secret, open] = [await api.createQueue(), await api.createQueue()];
    const { blob } = await postBlob(api, secret);
    const withScope = async (scope: Scope) =>
      api.as(`Bearer ${(await server.core.applications.createKey(api.application, scope)).key}`);
    const share = (caller: Api, queue = open) => caller.call("POST", `${queue}/messages?blob_id=${blob.id}`);
    const stranger = await server.newApplication();
    const elsewhere = await withScope({ queues: [open] });
    await expectFaults(share(stranger, await stranger.createQueue()), 400, { blob_id: anyText });
    await expectFaults(share(await withScope({ rights: ["post", "manage"] })), 400, { blob_id: anyText });
    await expectFaults(share(elsewhere), 400, { blob_id: anyText });
    await expectFaults(elsewhere.call("GET", `${open}/blobs/${blob.id}`), 404, { InvalidBlobID: anyText });

    const worker = await withScope({ rights: ["post", "consume"] });
    await expectBytes(worker.fetch("GET", `${secret}/blobs/${blob.id}`), BYTES);
    expect((await share(worker)).status).toBe(201);
    await expectBytes(elsewhere.fetch("GET", `${open}/blobs/${blob.id}`), BYTES);
  });

  test("is checked, and never ignored in silence", async () => {
    const { api } = suite;
    const queue = await api.createQueue();
    const { address, blob } = await postBlob(api, queue);
    const headers = { "x-blob-id": blob.id };
    const messages = [{ body: "a" }, { blob_id: blob.id, body: "b" }, { blob_id: "../x" }];
    await expectFaults(api.call("POST", queue, { json: { messages } }), 400, {
      "1.body": anyText,
      "2.blob_id": anyText,
    });
    await expectFaults(api.call("POST", `${queue}/messages`, { headers, body: BYTES }), 400, { body: anyText });
    const json = { every: "1h", message: { blob_id: blob.id } };
    await expectFaults(api.call("PUT", `${queue}/schedules/s`, { json }), 400, { "message.body": "Required" });
    expect((await api.ok("POST", `${queue}/messages`, { headers })).warnings).toBeUndefined();
    expect((await api.ok("PUT", `${queue}/${address}`, { headers, body: "x" })).warnings).toEqual([
      expect.stringContaining("x-blob-id"),
    ]);
    expect((await api.read(queue)).messages).toEqual([
      expect.not.objectContaining({ blob: expect.anything() }),
      expect.objectContaining({ blob }),
    ]);
  });

  test("a reader that leaves part-way through a message that it would delete gives it back", async () => {
    const server = await serverForTest(sqlite.url());
    const api = await server.newApplication();
    const queue = await api.createQueue();
    // More than the sockets between the two can hold.
    await postBlob(api, queue, "", { body: Buffer.alloc(24 * 2 ** 20) });
    await (await api.fetch("POST", `${queue}/reservations?raw=true&delete=true`)).body?.cancel();
    await expect.poll(() => api.stats(queue)).toMatchObject({ ready: 1, reserved: 0 });
  });
});

test("an upload may take any time while it keeps its pace, and not otherwise", async () => {
  const server = await serverForTest(sqlite.url(), { settings: { uploadTimeoutSeconds: 1, requestTimeoutSeconds: 2 } });
  const api = await server.newApplication();
  const queue = await api.createQueue();
  const send = async (pieceBytes: number): Promise<number> => {
    async function* pieces() {
      for (let count = 0; count < 45; count++, await sleep(100)) yield Buffer.alloc(pieceBytes);
    }
    const init = { method: "POST", headers: { authorization: api.authorization }, body: pieces(), duplex: "half" };
    return (await fetch(api.urlOf(`${queue}/messages`), init as unknown as RequestInit)).status;
  };
  expect(await Promise.all([send(2 ** 20), send(1000)])).toEqual([201, 408]);
});
