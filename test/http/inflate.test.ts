import { randomBytes } from "node:crypto";
import { brotliCompressSync, constants, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import { describe, expect, test, vi } from "vitest";
import { accountFor } from "../../src/core/tenants/accounts.ts";
import { expectFaults } from "../api/v1/helpers.ts";
import { bodiesOf } from "../helpers/api.ts";
import { serverForSuite, serverForTest } from "../helpers/server.ts";
import { sqlite } from "../helpers/stores.ts";

const MIB = 2 ** 20;
const suite = serverForSuite(sqlite, { settings: { maxBodyBytes: MIB, maxBlobBytes: MIB, maxRequestBytes: 2 * MIB } });
const brotli = (input: string | Buffer) =>
  brotliCompressSync(input, { params: { [constants.BROTLI_PARAM_QUALITY]: 2 } });

describe.each<[string, (input: string | Buffer) => Buffer]>([
  ["gzip", gzipSync],
  ["X-GZIP", gzipSync],
  ["deflate", deflateSync],
  ["Deflate", deflateRawSync],
  ["br", brotli],
])("Content-Encoding: %s", (encoding, compress) => {
  const send = (path: string, body: Buffer) =>
    suite.api.call("POST", path, {
      body,
      headers: { "content-type": "application/json", "content-encoding": encoding },
    });

  test("is inflated in a message, a batch and parameters", async () => {
    const queue = await suite.api.createQueue();
    const large = randomBytes(200_000).toString("hex");
    await send(`${queue}/messages`, compress(large));
    await send(queue, compress('{"messages": [{"body": "b"}]}'));
    expect(bodiesOf((await send(`${queue}/reservations`, compress('{"n": 2}'))).json.messages)).toEqual([large, "b"]);
  });

  test("is held to the limits on size, and refused if it is damaged, with nothing stored or left in memory", async () => {
    const queue = await suite.api.createQueue();
    const post = (body: Buffer) => send(`${queue}/messages`, body);
    await expectFaults(post(compress(Buffer.alloc(MIB + 1))), 413, { body: expect.stringContaining(`${MIB}`) });
    await expectFaults(send(queue, compress(Buffer.alloc(20 * MIB))), 413, {
      request: expect.stringContaining("Inflates"),
    });
    const whole = compress("some text, some text");
    for (const body of [whole.subarray(0, -3), Buffer.concat([whole, Buffer.from("more")]), Buffer.from("plain")]) {
      for (const path of [queue, `${queue}/messages`]) {
        await expectFaults(send(path, body), 400, { "Content-Encoding": expect.stringContaining("damaged") });
      }
    }
    expect((await suite.api.read(queue)).messages).toEqual([]);
    await vi.waitFor(() => expect(suite.server.core.memory.bytes).toBe(0));
  });
});

test.each([
  ["identity", 201],
  ["UTF-8", 201],
  ["zstd", 415],
  ["gzip, br", 415],
])("Content-Encoding: %s is a %i", async (encoding, status) => {
  const call = { body: "a", headers: { "content-encoding": encoding } };
  expect((await suite.api.call("POST", await suite.api.createQueue(), call)).status).toBe(status);
});

test("a body is not inflated past the memory budget", async () => {
  const server = await serverForTest(sqlite.url(), { settings: { maxRequestBytes: 8 * MIB } });
  const api = await server.newApplication();
  const queue = await api.createQueue();
  const held = server.core.memory.allocate(accountFor(api.application, "owner"), "transfers");
  while (held.tryEnsure(held.bytes + MIB));
  const call = { body: gzipSync(Buffer.alloc(7 * MIB)), headers: { "content-encoding": "gzip" } };
  expect((await api.call("POST", queue, call)).status).toBe(429);
  held.free();
  expect((await api.call("POST", queue, call)).status).toBe(413);
});
