// Walks the usual flow of each system in docs/migrating/other-queues.md.

import { describe, expect, test } from "vitest";
import { WAIT } from "../../core/work/fixture.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";

describe.each(stores)("$name", (store) => {
  const suite = tappedSuite(store);
  const pull = (queue: string, query: string) => suite.api.fetch("POST", `${queue}/reservations?raw=true&${query}`);

  test("singu: queue, take, requeue, finish, and rescue an orphan", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ max_size: 2, max_reserved: 1, message_timeout: 86_400 });
    expect(await api.ok("GET", `${queue}/info`)).toMatchObject({ queue_name: queue, max_size: 2, max_reserved: 1 });
    await api.post(queue, "first", "second");
    expect((await api.call("POST", queue, { body: "third" })).status).toBe(429);

    const taken = await api.reserve(queue);
    expect(await api.reserve(queue)).toEqual([]);
    expect(await api.stats(queue)).toMatchObject({ ready: 1, reserved: 1 });
    await api.settle(queue, "release", taken);
    await api.settle(queue, "release", await api.reserve(queue), { silent: true });
    const again = await api.reserve(queue);
    expect(again).toMatchObject([{ body: "first", reserved_count: 2 }]);
    await api.settle(queue, "ack", again);

    await api.reserve(queue);
    suite.server.clock.advance({ seconds: 600 });
    const { reservations } = await api.ok("GET", `${queue}/reservations?older_than=300&limit=10`);
    expect(await api.settle(queue, "ack", reservations)).toEqual([]);
    expect(await api.stats(queue)).toMatchObject({ size: 0, ready: 0, reserved: 0 });
    await api.ok("DELETE", queue);
  });

  test("queue-server: init, queue base64, take, requeue, finish, and ask for sizes", async () => {
    const { api } = suite;
    const init = () => api.ok("POST", "", { form: { queue_name: "orders" } });
    expect((await api.call("GET", "orders/info")).status).toBe(404);
    expect([(await init()).existed, (await init()).existed]).toEqual([false, true]);
    expect((await api.call("GET", "orders/info")).status).toBe(200);

    const content = { body: Buffer.from([0xff, 0, 1]).toString("base64"), encoding: "base64" };
    const [{ key, timestamp }] = await api.post("orders", content);
    await api.settle("orders", "release", await api.reserve("orders"));
    await api.settle("orders", "release", await api.reserve("orders"), { silent: true });
    const taken = await api.reserve("orders");
    expect(taken).toMatchObject([{ ...content, message_id: key, timestamp, reserved_count: 2 }]);
    expect(await api.stats("orders")).toMatchObject({ ready: 0, reserved: 1 });
    await api.settle("orders", "ack", taken);
    expect(await api.reserve("orders")).toEqual([]);
  });

  test("mfbus: push a file with a lifetime and metadata, pull it with a timeout, and list", async () => {
    const { api } = suite;
    const body = Buffer.from([0x89, 0x50, 0x4e, 0x47]);
    const headers = { "content-type": "image/png", "x-custom-data": "station=LFPG", "x-ttl": "60" };
    await api.ok("POST", "radar?create=true", { body, headers });
    expect(await api.stats("radar")).toMatchObject({ size: 1 });
    expect((await api.ok("GET", "?include_count=true&prefix=radar")).queues).toMatchObject([{ count: 1 }]);

    const pulled = await pull("radar", "delete=true");
    expect(Buffer.from(await pulled.arrayBuffer())).toEqual(body);
    expect(pulled.headers.get("content-type")).toBe("image/png");
    expect(pulled.headers.get("x-custom-data")).toBe("station=LFPG");
    expect((await pull("radar", "delete=true")).status).toBe(204);

    const { answer } = await suite.parked("radar", () => pull("radar", `delete=true&wait=${WAIT}`));
    await api.ok("POST", "radar", { body: "next" });
    expect(await (await answer).text()).toBe("next");

    await api.ok("POST", "radar/messages", { body: Buffer.alloc(2 ** 20 + 1) });
    const [{ blob }] = await api.reserve("radar", { delete: true });
    await api.ok("POST", "copies/messages?create=true", { headers: { "x-blob-id": blob.id } });
    expect((await (await pull("copies", "delete=true")).arrayBuffer()).byteLength).toBe(2 ** 20 + 1);
  });

  test("queued: enqueue, dequeue with wait and timeout, get, complete, and stats", async () => {
    const { api } = suite;
    const { messages } = await api.ok("POST", "jobs?create=true", { body: "foo" });
    const item = `jobs/${messages[0].key}`;
    expect(await (await pull("jobs", "wait=5&timeout=30")).text()).toBe("foo");
    expect((await api.ok("GET", item)).messages).toMatchObject([{ reserved_until: expect.any(Number) }]);

    suite.server.clock.advance({ seconds: 30 });
    expect((await api.ok("GET", item)).messages).toMatchObject([{ reserved_until: null }]);
    const dequeued = await pull("jobs", "wait=5&timeout=30");
    expect(await (await api.fetch("GET", `${item}/body`)).text()).toBe("foo");
    await api.ok("POST", "jobs/ack", { form: { reservation_ids: dequeued.headers.get("x-reservation-id") ?? "" } });
    expect((await api.call("GET", `${item}/body`)).status).toBe(404);

    await api.ok("POST", "jobs", { body: "bar" });
    expect(await (await pull("jobs", "delete=true")).text()).toBe("bar");
    expect(await api.stats("jobs")).toMatchObject({ total_messages: 2, ready: 0, total_acked: 2, total_lapsed: 1 });
  });
});
