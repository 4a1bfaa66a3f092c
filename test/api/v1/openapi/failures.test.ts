import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { Api } from "../../../helpers/api.ts";
import { serverForSuite, serverForTest } from "../../../helpers/server.ts";
import { sqlite, stores } from "../../../helpers/stores.ts";
import { Contract, type Operation, pathOf, type Request } from "./contract.ts";

const ID = "e4f1a0c0a1b211ee8c900242ac120002";
const path = { queue: "jobs", group: "audit", subscriber: "copy", schedule: "often", blob: ID, id: ID, ids: ID };
const query = { queues: path.queue };

/** Provokes a status from every operation that the document says can answer with it. */
async function provoke(contract: Contract, api: Api, status: number, request: Request = {}): Promise<void> {
  const operations = contract.operations.filter(({ responses }) => status in responses);
  expect(operations.length).toBeGreaterThan(15);
  for (const { operationId } of operations) {
    await contract.call(api, operationId, status, { path, query, wrong: true, ...request });
  }
}

describe.each(stores)("$name", (store) => {
  const suite = serverForSuite(store, {
    settings: { maxRequestBytes: 1000, maxBlobBytes: 1000, uploadTimeoutSeconds: 1 },
  });
  let contract: Contract;
  beforeAll(async () => {
    contract = await Contract.of(suite.server.url);
    await suite.api.createQueue({ queue_name: path.queue });
  });

  test("400, for too many credentials", () => provoke(contract, suite.api.as("Application a;".repeat(9)), 400));
  test("401", () => provoke(contract, suite.api.as("Application unknown"), 401));
  test("403", () => provoke(contract, suite.api.as(undefined), 403));
  test("404", () => provoke(contract, new Api(suite.server.url, "nobody", suite.api.authorization), 404));
  test("413", () => provoke(contract, suite.api, 413, { body: "x".repeat(1001) }));
  test("415", () => provoke(contract, suite.api, 415, { body: "x", headers: { "content-encoding": "zstd" } }));

  test("416", async () => {
    const [{ key }] = await suite.api.post(path.queue, "short");
    await contract.call(suite.api, "getBody", 416, { path: { ...path, id: key }, headers: { Range: "bytes=5-" } });
  });

  test("408", async () => {
    const stall = async (operation: Operation): Promise<void> => {
      const url = suite.server.url + pathOf(operation, { ...path, application: suite.api.application });
      const headers = { authorization: suite.api.authorization, "content-length": 10 };
      const request = httpRequest(url, { method: operation.method, headers });
      request.write("x");
      const [response] = await once(request, "response");
      expect(response.statusCode).toBe(408);
      contract.checkAnswer(operation, 408, new Headers(response.headers), await text(response));
      request.destroy();
    };
    await Promise.all(contract.operations.filter(({ responses }) => 408 in responses).map(stall));
  });

  test.each<[string, number, Request]>([
    ["createQueue", 400, { json: { partitions: 0, type: "secret" } }],
    ["postMessages", 400, { json: { messages: [{ body: "" }, 7] } }],
    ["readMessages", 400, { query: { since: "yesterday" } }],
    ["getMessages", 400, { path: { ...path, ids: "nonsense" } }],
    ["ackMessages", 400, {}],
    ["getStats", 404, { path: { queue: "missing" } }],
    ["getBody", 404, {}],
    ["putMessages", 412, { body: "late", headers: { "if-match": "*" } }],
    ["getGroup", 404, {}],
    ["getSubscriber", 404, {}],
  ])("%s answers a mistake with %i", async (id, status, request) => {
    const { json } = await contract.call(suite.api, id, status, { path, wrong: true, ...request });
    expect(json.error_msg).not.toEqual({});
  });

  test("a token is accepted only where the document offers it", async () => {
    const email = "ada@example.com";
    const { token } = (await contract.call(suite.api, "createToken", 201, { json: { email } })).json;
    const queue = await suite.api.createQueue({ principles: [`bid:${email}`] });
    for (const operation of contract.operations.filter(({ security }) => security.length > 0)) {
      const { operationId, method, security } = operation;
      const address = pathOf(operation, { ...path, queue, application: suite.api.application });
      const response = await suite.api.as(`Bearer ${token}`).fetch(method, address);
      await response.body?.cancel();
      expect(response.status !== 403, operationId).toBe(security.some((scheme) => "token" in scheme));
    }
  });
});

test("429, over the request rate", async () => {
  const server = await serverForTest(sqlite.url(), { settings: { maxRequestsPerSecond: 1 } });
  const api = await server.newApplication();
  const contract = await Contract.of(server.url);
  for (const { operationId } of contract.operations.filter(({ responses }) => 429 in responses)) {
    // One request a second gets through, and it may be the one that deletes the queue.
    const attempt = async (): Promise<void> => {
      await server.core.queues.ensure(api.application, path.queue);
      await contract.call(api, operationId, 429, { path, query, wrong: true });
    };
    await vi.waitFor(attempt, { timeout: 30_000 });
  }
});

test("503, with the store gone", async () => {
  const server = await serverForTest(sqlite.url());
  const api = new Api(server.url, "unseen", "Application key");
  await server.core.store.close();
  await provoke(await Contract.of(server.url), api, 503);
});
