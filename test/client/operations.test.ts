import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { Client, PigeonholeError } from "../../src/client/index.ts";
import { stores } from "../helpers/stores.ts";
import { bodiesIn, collect, numbered, useServer } from "./fixture.ts";

describe.each(stores)("$name", (store) => {
  const server = useServer(store);

  describe("queues", () => {
    test("a handle makes no request, and its sizes are never cached", async () => {
      const queue = await server.queue();
      const { watched, requests } = server.watch(queue);
      expect(requests).toEqual([]);
      expect(await watched.stats()).toMatchObject({ size: 0, oldestAgeSeconds: null });
      await queue.post("one");
      expect(await watched.stats()).toMatchObject({
        size: 1,
        totalMessages: 1,
        partitions: [{ partition: 1, ready: 1 }],
      });
    });

    test("settings are created, changed one at a time, and cleared", async () => {
      const queue = server.client().queue("naïve queue?#% 📬");
      const settings = { partitions: 3, maxSize: 9, messageTtlSeconds: 600, messageTimeoutSeconds: 5, rateLimit: 2 };
      const principles = [`app:${server.application}`, "bid:ada@example.com"];
      expect(await queue.create({ ...settings, principles })).toEqual({ existed: false });
      expect(await queue.create()).toEqual({ existed: true });
      expect(await queue.info()).toMatchObject({
        name: queue.name,
        ...settings,
        principles,
        created: expect.any(Date),
      });

      const updated = await queue.update({ paused: true, maxSize: null, principles: null });
      expect(updated).toMatchObject({ partitions: 3, paused: true, maxSize: null, principles: [] });
    });

    test("purge keeps the queue, and delete does not", async () => {
      const queue = await server.queue();
      await queue.post("one");
      await queue.purge();
      expect(await bodiesIn(queue)).toEqual([]);
      await queue.delete();
      await expect(queue.info()).rejects.toMatchObject({ code: "queue_not_found", status: 404 });
    });

    test("a listing is filtered and counted", async () => {
      const client = server.client();
      await client.queue("listed-b").post("one", { create: true });
      await client.queue("listed-a").create();
      expect(await collect(client.queues({ prefix: "listed-", includeCount: true }))).toMatchObject([
        { name: "listed-a", count: 0, principles: [] },
        { name: "listed-b", count: 1 },
      ]);
    });
  });

  describe("messages", () => {
    test("come back with the same bytes, type and metadata", async () => {
      const queue = await server.queue();
      const bodies = [Buffer.from("\ufeff📬\0"), Buffer.from([0xff, 0, 0xe9]), Buffer.from("xtextx").subarray(1, 5)];
      const options = { contentType: "image/png", metadata: { trace_id: "7", camelCase: "8" } };
      await Promise.all(bodies.map((body) => queue.post(body, options)));

      const { messages } = await queue.read();
      expect(messages.map((message) => Buffer.from(message.bytes()))).toEqual(bodies);
      expect(messages).toMatchObject([options, options, { ...options, body: "text" }]);
      expect(JSON.parse(JSON.stringify(messages[1]))).toMatchObject({ body: "/wDp", encoding: "base64" });
    });

    test("are read from every partition, by page, by time, backwards and by content", async () => {
      const queue = await server.queue({ partitions: 2 });
      const posted = await queue.postBatch([1, 1, 2].map((partition, n) => ({ body: `{"n":${n}}`, partition })));
      const read = async (options: object): Promise<unknown[]> =>
        (await queue.read(options)).messages.map((message) => message.json());

      const first = await queue.read({ limit: 1 });
      expect(first).toMatchObject({ messages: [{ id: posted[0]?.id }, { id: posted[2]?.id }], more: true });
      expect(await read({ cursor: first.cursor })).toEqual([{ n: 1 }]);
      expect(await read({ cursor: (await queue.read({ partitions: [2] })).cursor })).toEqual([]);
      expect(await read({ since: posted[1]?.id, partitions: [1] })).toEqual([{ n: 1 }]);
      expect(await read({ since: new Date(Date.now() + 30_000) })).toEqual([]);
      expect(await read({ order: "descending", partitions: [1] })).toEqual([{ n: 1 }, { n: 0 }]);
      expect(await read({ where: "n=2" })).toEqual([{ n: 2 }]);
    });

    test("a waiting read returns the next post", async () => {
      const queue = await server.queue();
      const waiting = queue.read({ waitSeconds: 30 });
      await queue.post("at last");
      expect((await waiting).messages).toMatchObject([{ body: "at last" }]);
    });

    test("are fetched, replaced and deleted by id, in any number", async () => {
      const queue = await server.queue({ partitions: 2 });
      const posted = await queue.postBatch(numbered(400).map((body) => ({ body, partition: 2 })));
      expect((await queue.getMessages(posted)).map((message) => message.body)).toEqual(numbered(400));

      await queue.putMessages(posted.slice(0, 1), '{"new":true}', { contentType: "application/json", ttlSeconds: 60 });
      await queue.deleteMessages(posted.slice(1));
      expect(await bodiesIn(queue)).toEqual(['{"new":true}']);
      expect(await queue.getMessage(`2:${posted[0]?.id}`)).toMatchObject({ contentType: "application/json" });
      expect(await queue.getMessage(`2:${posted[1]?.id}`)).toBeUndefined();
    });

    test("are replaced only while they exist, if that is asked", async () => {
      const queue = await server.queue();
      const job = await queue.post("draft");
      await queue.replaceMessage(job, { final: true });
      expect(await queue.reserve({ delete: true })).toMatchObject([{ id: job.id, body: '{"final":true}' }]);
      await expect(queue.replaceMessage(job, "late")).rejects.toMatchObject({ code: "not_found", status: 412 });
      expect(await bodiesIn(queue)).toEqual([]);
    });

    test("no list of ids can reach the purge or the queue itself", async () => {
      const queue = await server.queue();
      await queue.post("kept");
      await queue.deleteMessages([]);
      for (const id of ["", "messages", ".."])
        await expect(queue.deleteMessages([id])).rejects.toThrow("not a message id");
      await expect(queue.groups.delete("..")).rejects.toThrow("not a valid group name");
      await expect(queue.subscribers.delete("")).rejects.toThrow("not a valid subscriber name");
      expect(await bodiesIn(queue)).toEqual(["kept"]);
    });
  });

  describe("work", () => {
    test("messages are reserved, listed, touched, released and acknowledged", async () => {
      const queue = await server.queue();
      await queue.post("job");
      const first = await queue.reserve({ timeoutSeconds: 30 });
      expect(first).toMatchObject([{ body: "job", reservedCount: 1, reservedUntil: expect.any(Date) }]);
      expect(await queue.touch(first, { timeoutSeconds: 60 })).toEqual({ stale: [] });

      const { reservations } = await queue.reservations({ olderThanSeconds: 0 });
      expect(reservations).toMatchObject([{ messageId: first[0]?.id, group: "default", reservedAt: expect.any(Date) }]);
      await queue.release(reservations);

      const second = await queue.reserve({ count: 5 });
      expect(await queue.ack([...first, ...second])).toEqual({ stale: [first[0]?.reservationId] });
      expect(await queue.stats()).toMatchObject({ size: 0, totalAcked: 1 });
    });

    test("dead letters show their cause, and go back all together or by id", async () => {
      const queue = await server.queue();
      await queue.postBatch(numbered(3).map((body) => ({ body })));
      await queue.release(await queue.reserve({ count: 3 }), { dead: true, error: "no luck" });
      const { messages } = await server.client().queue(`${queue.name}.dead`).read();
      expect(messages[0]?.deadLetter).toMatchObject({
        queue: queue.name,
        error: "no luck",
        failedAt: expect.any(Date),
      });

      expect(await queue.redrive({ messages: [] })).toEqual({ redriven: 0, skipped: 0 });
      expect(await queue.redrive({ messages: messages.slice(0, 1) })).toEqual({ redriven: 1, skipped: 0 });
      expect(await queue.redrive()).toEqual({ redriven: 2, skipped: 0 });
      expect(await queue.reserve({ count: 5 })).toHaveLength(3);
    });

    test("a group is created, limited, rewound and deleted", async () => {
      const queue = await server.queue();
      await queue.post("old");
      expect(await queue.groups.put("audit", { start: "now", maxReserved: 4 })).toMatchObject({
        name: "audit",
        ready: 0,
      });
      await queue.groups.put("audit", { start: new Date(0) });
      expect(await queue.groups.get("audit")).toMatchObject({ maxReserved: 4, ready: 1 });
      expect(await queue.reserve({ group: "audit" })).toMatchObject([{ body: "old" }]);
      expect(await queue.groups.list()).toContainEqual(expect.objectContaining({ name: "audit" }));
      await queue.groups.delete("audit");
      await expect(queue.groups.get("audit")).rejects.toMatchObject({ code: "not_found" });
    });
  });

  describe("access", () => {
    test("a token reads its person's queue and no other, and a public queue needs nothing", async () => {
      const [own, other, open] = await Promise.all([
        server.queue({ principles: ["bid:ada@example.com"] }),
        server.queue(),
        server.queue({ type: "public" }),
      ]);
      await Promise.all([own.post("for Ada"), open.post("for all")]);
      const token = (): Promise<string> => server.client().createToken("ada@example.com", { ttlSeconds: 60 });
      const ada = server.client({ key: undefined, token });

      expect(await bodiesIn(ada.queue(own.name))).toEqual(["for Ada"]);
      await expect(ada.queue(other.name).read()).rejects.toMatchObject({ code: "forbidden" });
      expect(await bodiesIn(server.client({ key: undefined }).queue(open.name))).toEqual(["for all"]);
    });

    test("errors are typed, name the field, and never hold the key", async () => {
      const client = server.client({ key: "wrong-secret" });
      const error = await client.createQueue().catch((caught: unknown) => caught);
      expect(error).toBeInstanceOf(PigeonholeError);
      expect(error).toMatchObject({ code: "unauthorized", status: 401, maybeApplied: false });
      expect(inspect([error, client, client.queue("any")], { depth: null, showHidden: true })).not.toContain(
        "wrong-secret",
      );

      const invalid = { code: "invalid", faults: { partitions: expect.any(String) } };
      await expect(server.queue({ partitions: 999 })).rejects.toMatchObject(invalid);
      await expect(server.client().heartbeat()).resolves.toBeUndefined();
    });
  });
});

describe("on any store", () => {
  const server = useServer("memory");

  test("a listing goes on past one page, with each queue once", async () => {
    const client = server.client();
    const names = numbered(1002).sort();
    for (let start = 0; start < names.length; start += 50) {
      await Promise.all(names.slice(start, start + 50).map((name) => client.queue(name).create()));
    }
    expect((await collect(client.queues())).map((queue) => queue.name)).toEqual(names);
  });

  test("bad options are refused at once, without repeating a secret", () => {
    const create = (options: object) => () => new Client({ url: server.url, application: "app", ...options });
    expect(create({ url: "localhost:5001" })).toThrow("must start with http://");
    expect(create({ url: [] })).toThrow("at least one server");
    expect(create({ url: "http://ada:secret@localhost" })).toThrow(
      /^url must not hold credentials: give a key or a token$/,
    );
    expect(create({ key: "sec\nret" })).toThrow(/^A key or token must be one line of printable ASCII$/);
    expect(create({ application: undefined })).toThrow("not a valid application name");
  });
});
