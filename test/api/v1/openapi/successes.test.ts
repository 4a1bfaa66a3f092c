import { describe, expect, test } from "vitest";
import { serverForSuite } from "../../../helpers/server.ts";
import { stores } from "../../../helpers/stores.ts";
import { Contract, type Request } from "./contract.ts";

type Call = (id: string, status: number, request?: Request) => ReturnType<Contract["call"]>;

/** Each scenario gets calls that go to a queue of its own. */
const scenarios: Record<string, (call: Call, queue: string, contract: Contract) => Promise<void>> = {
  async queues(call, queue) {
    const settings = { message_ttl: 600, max_size: 10, max_reserved: 2, rate_limit: 0.5, dead_letter_queue: "graves" };
    await call("createQueue", 201, { form: { queue_name: queue, partitions: 2 } });
    await call("getQueue", 200);
    await call("getRights", 200, { query: { queue } });
    await call("getStats", 200);
    await call("updateQueue", 200, { json: { ...settings, paused: true, principles: ["bid:ada@example.com"] } });
    await call("createQueue", 201, { json: { queue_name: queue, type: "public" } });
    await call("listQueues", 200);
    await call("getMetrics", 200, { query: { prefix: queue } });
    await call("listQueues", 200, { query: { details: true, prefix: queue, limit: 5, offset: "a" } });
    await call("listQueues", 200, { query: { include_count: true } });
    await call("updateQueue", 200, { json: { max_size: null, principles: null } });
    await call("purgeQueue", 200);
    await call("deleteQueue", 200);
  },

  async messages(call, queue, contract) {
    const rich = { body: '{"n":1}', content_type: "text/json", metadata: { a: "b" }, delay: 60, dedupe_key: "once" };
    const messages = [{ body: "plain" }, rich, { body: "/w==", encoding: "base64" }];
    const posted = await call("postMessages", 201, { query: { create: true }, json: { messages } });
    const ids = posted.json.messages.map(({ key }: { key: string }) => key);
    const headers = { "X-TTL": "60", "X-Partition": "1", "X-Dedupe-Key": "once", "Idempotency-Key": "first" };
    expect((await call("postMessages", 201, { body: "again", headers })).json.messages[0].duplicate).toBe(true);

    const reads: [string, Request][] = [
      ["readMessages", { query: { partitions: "all", since: "0", limit: 10 } }],
      ["readMessages", { query: { order: "descending", where: ["n=1"] } }],
      ["getMessages", { path: { ids: ids.join(",") } }],
      ["getBody", { path: { id: `1:${ids[1]}` } }],
    ];
    for (const [id, request] of reads) {
      const { response, json } = await call(id, 200, request);
      if (json) expect(json.messages).not.toEqual([]);
      await call(id, 304, { ...request, headers: { "If-None-Match": response.headers.get("etag") ?? "" } });
    }

    await (await call("streamQueues", 200, { query: { queues: queue } })).response.body?.cancel();
    const { response } = await call("streamMessages", 200, { query: { partitions: "all" } });
    let text = "";
    const events = () => Array.from(text.matchAll(/^data: (.*)\n/gm), ([, data = ""]) => JSON.parse(data));
    for await (const chunk of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
      text += chunk;
      if (events().length === messages.length) break;
    }
    const faults = events().map((event) => contract.faultsOf(contract.schemas.Message ?? {}, event));
    expect(faults).toEqual([undefined, undefined, undefined]);

    await call("putMessages", 200, { path: { ids: ids[0] }, body: "new", headers: { "X-Custom-Data": "a=b" } });
    await call("postMessages", 201, { json: { messages: [{ body: { n: 2 } }, { body: [3] }] } });
    const query = { ttl: 60, metadata: ["a=b"], keep_headers: ["content-type", "absent"] };
    const single = await call("postMessage", 201, { query, body: "{}", headers: { "Content-Type": "text/json" } });
    expect(single.json.warnings).toHaveLength(1);
    await call("deleteMessages", 200, { path: { ids: ids.join(",") } });
  },

  async blobs(call) {
    await call("postMessage", 201, { query: { create: true }, body: "x".repeat(2 ** 20 + 1) });
    const [{ message_id, blob }] = (await call("readMessages", 200)).json.messages;
    await call("postMessages", 201, { json: { messages: [{ blob_id: blob.id, ttl: 60 }] } });
    for (const id of ["getBody", "getBlob"]) {
      const path = { id: message_id, blob: blob.id };
      const { response } = await call(id, 200, { path });
      await call(id, 304, { path, headers: { "If-None-Match": response.headers.get("etag") ?? "" } });
      await call(id, 206, { path, headers: { Range: "bytes=1-2" } });
    }
  },

  async work(call, queue) {
    const messages = [{ body: "first" }, { body: "second", metadata: { a: "b" } }, { body: "third" }];
    await call("postMessages", 201, { query: { create: true }, json: { messages } });
    const [held] = (await call("reserveMessages", 200, { json: { n: 1, timeout: 600 } })).json.messages;
    const { response } = await call("reserveMessages", 200, { query: { raw: true } });
    await call("reserveMessages", 200, { json: { delete: true, partitions: [1] } });
    await call("reserveMessages", 204, { query: { raw: true } });
    expect((await call("listReservations", 200, { query: { older_than: 0 } })).json.reservations).toHaveLength(2);
    await call("getMessages", 200, { path: { ids: held.message_id } });
    await call("getStats", 200);

    const reservation_ids = [held.reservation_id];
    await call("undoReservation", 200, { query: { request_id: "never sent" } });
    await call("touchMessages", 200, { json: { reservation_ids, timeout: 60 } });
    await call("releaseMessages", 200, { json: { reservation_ids, dead: true, error: "No luck" } });
    await call("releaseMessages", 200, {
      json: { reservation_ids: [response.headers.get("x-reservation-id")], dead: true },
    });
    expect((await call("ackMessages", 200, { json: { reservation_ids } })).json.stale).toEqual(reservation_ids);
    expect((await call("readMessages", 200, { path: { queue: `${queue}.dead` } })).json.messages).toHaveLength(2);
    expect((await call("redriveMessages", 200)).json.redriven).toBe(2);
  },

  async status(call) {
    const messages = [
      { body: "kept", keep_result: 60 },
      { body: "later", delay: 600 },
    ];
    const [kept, later] = (await call("postMessages", 201, { query: { create: true }, json: { messages } })).json
      .messages;
    const [{ reservation_id: id }] = (await call("reserveMessages", 200, { json: { n: 1 } })).json.messages;
    await call("touchMessages", 200, { json: { reservation_ids: [id], progress: { [id]: 50 } } });
    await call("ackMessages", 200, { json: { reservation_ids: [id], results: { [id]: { a: [1] } } } });
    await call("getStatus", 200, { path: { id: later.key } });
    await call("getStatus", 200, { path: { id: kept.key }, query: { wait: 1 } });
    const headers = { Accept: "text/event-stream", "Last-Event-ID": "ended" };
    await call("getStatus", 204, { path: { id: kept.key }, headers });
    for (const state of ["delayed", "done"]) {
      expect((await call("listWork", 200, { query: { state, limit: 1 } })).json.messages).toHaveLength(1);
    }
    await call("promoteMessages", 200, { json: { ids: [later.key] } });
  },

  async groups(call) {
    const path = { group: "audit" };
    await call("postMessages", 201, { query: { create: true }, body: "one" });
    await call("putGroup", 200, { path, json: { start: "now", message_timeout: 5, max_reserved: 1, rate_limit: 2 } });
    await call("getGroup", 200, { path: { group: "default" } });
    await call("listGroups", 200);
    await call("postMessages", 201, { json: { messages: [{ body: "keyed", work_key: "a", delay: 60 }] } });
    expect((await call("listWorkKeys", 200, { query: { group: "audit" } })).json.work_keys).toHaveLength(1);
    await call("deleteGroup", 200, { path });
  },

  async schedules(call, queue) {
    const path = { schedule: "often" };
    await call("createQueue", 201, { json: { queue_name: queue } });
    await call("putSchedule", 200, { path, json: { every: 1, message: { body: { n: 1 }, ttl: 60 } } });
    expect((await call("reserveMessages", 200, { json: { wait: 40 } })).json.messages[0].schedule.name).toBe("often");
    await call("putSchedule", 200, { path, json: { cron: "@daily", timezone: "Asia/Tokyo", message: { body: "a" } } });
    await call("getSchedule", 200, { path });
    await call("listSchedules", 200);
    await call("deleteSchedule", 200, { path });
  },

  async push(call, queue) {
    const url = `ironmq:///${queue}-copy`;
    const path = { subscriber: "copy" };
    await call("createQueue", 201, { json: { queue_name: queue } });
    await call("createQueue", 201, { json: { queue_name: `${queue}-copy` } });
    await call("getPush", 200);
    await call("putSubscriber", 200, { path, json: { url, headers: { "X-Team": "a" } } });
    await call("addSubscribers", 200, { json: { subscribers: [{ name: "other", url }] } });
    await call("updatePush", 200, { json: { retries: 1, error_queue: "errors" } });
    await call("getSubscriber", 200, { path });
    const statusesOf = async (id: string) =>
      (await call("getDeliveries", 200, { path: { id } })).json.subscribers.map(
        (one: { status: string }) => one.status,
      );
    const batch = { messages: [{ body: "later", delay: 600 }, { body: "now" }] };
    const [later, now] = (await call("postMessages", 201, { json: batch })).json.messages;
    expect(await statusesOf(later.key)).toEqual(["queued", "queued"]);
    await expect.poll(() => statusesOf(now.key)).toEqual(["deleted", "deleted"]);
    await call("getStats", 200);
    await call("deleteSubscriber", 200, { path });
    await call("deleteSubscribers", 200);
  },

  async others(call) {
    await call("createToken", 201, { json: { email: "ada@example.com", ttl: 60 } });
    for (const id of ["checkLiveness", "checkReadiness", "checkHeartbeat"]) await call(id, 200);
  },
};

describe.each(stores)("$name", (store) => {
  const suite = serverForSuite(store);

  test("every success in the document happens, and is as described", async () => {
    const contract = await Contract.of(suite.server.url);
    await Promise.all(
      Object.entries(scenarios).map(([queue, scenario]) => {
        const call: Call = (id, status, request) =>
          contract.call(suite.api, id, status, { ...request, path: { queue, ...request?.path } });
        return scenario(call, queue, contract);
      }),
    );
    const promised = contract.operations.flatMap(({ operationId, responses }) =>
      Object.keys(responses).flatMap((status) => (Number(status) < 400 ? [`${operationId} ${status}`] : [])),
    );
    expect([...contract.seen].toSorted()).toEqual(promised.toSorted());
  });
});
