import { describe, expect, test } from "vitest";
import { stores } from "../helpers/stores.ts";
import { bodiesIn, numbered, useServer } from "./fixture.ts";
import { CuttableLink } from "./proxy.ts";

/** The code of each call that failed, and "stored" for each that did not. */
async function outcomes(posts: Promise<unknown>[]): Promise<string[]> {
  const results = await Promise.allSettled(posts);
  return results.map((result) => (result.status === "fulfilled" ? "stored" : result.reason.code));
}

describe.each(stores)("$name", (store) => {
  const server = useServer(store);

  describe("concurrent posts", () => {
    test("share requests, keep their order, and each get their own id", async () => {
      const { watched, requests } = server.watch(await server.queue());
      const posted = await Promise.all(numbered(2500).map((body) => watched.post(body)));
      expect(requests).toHaveLength(3);
      expect(await bodiesIn(watched)).toEqual(numbered(2500));
      expect(await watched.getMessages(posted.slice(1234, 1236))).toMatchObject([{ body: "1234" }, { body: "1235" }]);
    });

    test("fail alone when they are bad", async () => {
      const queue = await server.queue();
      const badPartition = queue.post("b", { partition: 7 });
      const posts = [queue.post("a"), badPartition, queue.post(""), queue.post("x".repeat(1_100_000)), queue.post("e")];
      expect(await outcomes(posts)).toEqual(["stored", "invalid", "invalid", "too_large", "stored"]);
      await expect(badPartition).rejects.toThrow(/^partition: 7 is greater than maximum value 1$/);
      expect(await bodiesIn(queue)).toEqual(["a", "e"]);
    });

    test("fill what room a queue has left", async () => {
      const queue = await server.queue({ maxSize: 3 });
      const results = await outcomes(numbered(8).map((body) => queue.post(body)));
      expect(results).toEqual([...Array(3).fill("stored"), ...Array(5).fill("queue_full")]);
      expect(await bodiesIn(queue)).toEqual(numbered(3));
    });

    test("with one dedupe key store one message", async () => {
      const queue = await server.queue();
      const [first, second] = await Promise.all(["a", "b"].map((body) => queue.post(body, { dedupeKey: "k" })));
      expect(first?.duplicate).toBe(false);
      expect(second).toEqual({ ...first, duplicate: true });
    });

    test("leave out one that is aborted before it is sent", async () => {
      const queue = await server.queue();
      const controller = new AbortController();
      const [aborted, kept] = [queue.post("aborted", { signal: controller.signal }), queue.post("kept")];
      controller.abort(new Error("changed my mind"));
      await expect(aborted).rejects.toThrow("changed my mind");
      await kept;
      expect(await bodiesIn(queue)).toEqual(["kept"]);
    });
  });

  test("one bad message in postBatch stores none", async () => {
    const queue = await server.queue();
    const batch = queue.postBatch([{ body: "a" }, { body: "b", ttlSeconds: -1 }]);
    await expect(batch).rejects.toMatchObject({ faults: { "1.ttl": expect.any(String) } });
    expect(await bodiesIn(queue)).toEqual([]);
  });

  test("concurrent batches share requests, and a bad one fails alone, with its own indexes", async () => {
    const { watched, requests } = server.watch(await server.queue());
    const batchOf = (...bodies: string[]) => watched.postBatch(bodies.map((body) => ({ body })));
    const posted = await Promise.all([batchOf(...numbered(600)), batchOf(), batchOf("a"), batchOf(...numbered(600))]);
    expect(posted.map(({ length }) => length)).toEqual([600, 0, 1, 600]);
    expect(requests).toHaveLength(2);

    await watched.purge();
    const calls = [batchOf("a", "b"), watched.post(""), batchOf("c", ""), batchOf("d")];
    expect(await outcomes(calls)).toEqual(["stored", "invalid", "invalid", "stored"]);
    expect(await calls[1]?.catch(({ faults }) => faults)).toEqual({ body: "Required" });
    expect(await calls[2]?.catch(({ faults }) => faults)).toEqual({ "1.body": "Required" });
    expect(await bodiesIn(watched)).toEqual(["a", "b", "d"]);
  });

  test("a batch that a queue has no room for leaves the room to the calls behind it", async () => {
    const queue = await server.queue({ maxSize: 3 });
    const batchOf = (...bodies: string[]) => queue.postBatch(bodies.map((body) => ({ body })));
    const calls = [batchOf(...numbered(4)), queue.post("a"), batchOf("b", "c"), queue.post("d")];
    expect(await outcomes(calls)).toEqual(["queue_full", "stored", "stored", "queue_full"]);
    expect(await bodiesIn(queue)).toEqual(["a", "b", "c"]);
  });

  describe("when the connection fails", () => {
    test("posts whose answers are lost are retried, and stored once", async () => {
      const queue = await server.queue({ partitions: 3 });
      const link = await CuttableLink.to(server.url);
      const flaky = server.client({ url: link.url }).queue(queue.name);
      link.losesAnswers = true;
      const posting = Promise.all(numbered(20).map((body) => flaky.post(body)));
      await expect.poll(() => link.answersLost).toBeGreaterThanOrEqual(2);
      link.losesAnswers = false;

      expect((await queue.getMessages(await posting)).map((message) => message.body)).toEqual(numbered(20));
      expect(await bodiesIn(queue)).toHaveLength(20);
    });

    test("the client moves past servers that are down, hung or flaky, and stays with the one that works", async () => {
      const queue = await server.queue();
      const link = (): Promise<CuttableLink> => CuttableLink.to(server.url);
      const [down, hung, flaky] = await Promise.all([link(), link(), link()]);
      await down.down();
      hung.isSilent = true;
      flaky.losesAnswers = true;
      const url = [down.url, hung.url, flaky.url, server.url];
      const roaming = server.client({ url, timeoutSeconds: 2, retrySeconds: 0 }).queue(queue.name);

      await roaming.post("first");
      await roaming.post("second");
      expect(flaky.answersLost).toBe(1);
      expect(await bodiesIn(queue)).toEqual(["first", "second"]);
    });

    test("the last error says whether the post may have been stored", async () => {
      const queue = await server.queue();
      const link = await CuttableLink.to(server.url);
      const flaky = server.client({ url: link.url, retrySeconds: 0 }).queue(queue.name);
      link.losesAnswers = true;
      await expect(flaky.post("stored")).rejects.toMatchObject({ code: "unavailable", maybeApplied: true });
      await link.down();
      await expect(flaky.post("refused")).rejects.toMatchObject({ code: "unavailable", maybeApplied: false });
      expect(await bodiesIn(queue)).toEqual(["stored"]);
    });

    test("a reservation that deletes is not repeated", async () => {
      const queue = await server.queue();
      await queue.postBatch([{ body: "taken" }, { body: "left" }]);
      const link = await CuttableLink.to(server.url);
      link.losesAnswers = true;
      const reserving = server.client({ url: link.url }).queue(queue.name).reserve({ delete: true });
      await expect(reserving).rejects.toMatchObject({ maybeApplied: true });
      expect(await bodiesIn(queue)).toEqual(["left"]);
    });

    test("a signal ends the retries, and frees the posts that wait behind", async () => {
      const queue = await server.queue();
      const link = await CuttableLink.to(server.url);
      const hung = server.client({ url: link.url, timeoutSeconds: 600 }).queue(queue.name);
      link.isSilent = true;
      await expect(hung.post("abandoned", { signal: AbortSignal.timeout(50) })).rejects.toMatchObject({
        name: "TimeoutError",
      });
      link.isSilent = false;
      await hung.post("next");
      expect(await bodiesIn(queue)).toContain("next");
    });
  });
});

describe("a server with lower limits than usual", () => {
  const server = useServer("memory", { maxBatchMessages: 7, maxRequestBytes: 4000, maxBodyBytes: 2000 });

  test("still gets every post, in order", async () => {
    const queue = await server.queue();
    const bodies = numbered(40).map((body, index) => body.padEnd(index % 2 === 0 ? 1500 : 0));
    await Promise.all(bodies.map((body) => queue.post(body)));
    expect(await bodiesIn(queue)).toEqual(bodies);
  });
});
