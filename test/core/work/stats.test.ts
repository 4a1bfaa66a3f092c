import { describe, expect, test } from "vitest";
import { FrozenClock } from "../../helpers/clock.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";
import { numbered, queueWith } from "./fixture.ts";

// model.test.ts checks the figures after every step of random sequences.
describe.each(stores)("$name", (store) => {
  const clock = new FrozenClock();
  const suite = tappedSuite(store, { clock });

  test("stats are given for the queue, each partition and each group", async () => {
    const { api } = suite;
    const queue = await queueWith(
      api,
      ["acked", "lapsed", "held"].map((body) => ({ body, partition: 1 })),
      { partitions: 3 },
    );
    await api.reserve(queue, { delete: true });
    await api.reserve(queue, { timeout: 5 });
    await api.reserve(queue);
    clock.advance({ seconds: 10 });
    await api.post(queue, { body: "delayed", partition: 2, delay: 60 });
    await api.reserve(queue, { group: "mail", n: 9 });

    const work = {
      ready: 1,
      reserved: 1,
      delayed: 1,
      retrying: 0,
      total_reserved: 3,
      total_cancelled: 0,
      total_acked: 1,
      total_lapsed: 1,
      total_expired: 0,
      total_debounced: 0,
    };
    const oldest_age = expect.closeTo(10, 1);
    expect(await api.stats(queue)).toEqual({
      status: "ok",
      size: 3,
      total_messages: 4,
      oldest_age,
      ...work,
      dead: 0,
      partitions: [
        { partition: 1, size: 2, total_messages: 3, oldest_age, ready: 1, reserved: 1, delayed: 0 },
        { partition: 2, size: 1, total_messages: 1, oldest_age: 0, ready: 0, reserved: 0, delayed: 1 },
        { partition: 3, size: 0, total_messages: 0, oldest_age: null, ready: 0, reserved: 0, delayed: 0 },
      ],
      groups: [
        { name: "default", ...work },
        {
          name: "mail",
          ready: 0,
          reserved: 2,
          delayed: 1,
          retrying: 0,
          total_reserved: 2,
          total_cancelled: 0,
          total_acked: 0,
          total_lapsed: 0,
          total_expired: 0,
          total_debounced: 0,
        },
      ],
    });
  });

  test("they stay exact while thousands of different TTLs run out, and fetch one message", async () => {
    const { api, tap } = suite;
    const queue = await queueWith(
      api,
      numbered(3000).map((body, index) => ({ body, ttl: 1000 + ((index * 7) % 3000) })),
    );
    clock.advance({ seconds: 999 });
    for (const size of [2000, 1000]) {
      clock.advance({ seconds: 1000 });
      const calls = await tap.during(async () => expect(await api.stats(queue)).toMatchObject({ size, ready: size }));
      expect(calls.filter(({ method }) => /^logs\.(read|get)$/.test(method))).toMatchObject([
        { result: { messages: { length: 1 } } },
      ]);
    }
  });

  test("a shared dead-letter queue counts for each queue only its own letters, and is read only once it has changed", async () => {
    const { api, tap } = suite;
    const settings = { dead_letter_queue: "shared" };
    const queues = await Promise.all([["a", "b"], ["c"], []].map((bodies) => queueWith(api, bodies, settings)));
    const giveUp = async (queue: string) =>
      api.settle(queue, "release", await api.reserve(queue, { n: 9 }), { dead: true });
    const counts = () => Promise.all(queues.map(async (queue) => (await api.stats(queue)).dead));
    await Promise.all(queues.slice(0, 2).map(giveUp));
    await api.post("shared", "no letter");
    expect(await counts()).toEqual([2, 1, 0]);
    const holderId = await suite.idOf("shared");
    const calls = await tap.during(counts);
    expect(calls.filter(({ method, queueId }) => method === "logs.read" && queueId === holderId)).toEqual([]);

    await api.ok("POST", `${queues[1]}/redrive`);
    await api.post(queues[2], "d");
    await giveUp(queues[2]);
    expect(await counts()).toEqual([2, 0, 1]);
  });

  test("what lies too deep in a shared dead-letter queue to be read counts for every queue", async () => {
    const { api } = suite;
    await queueWith(api, numbered(5002), { queue_name: "deep" });
    const queue = await queueWith(api, ["a"], { dead_letter_queue: "deep" });
    await api.settle(queue, "release", await api.reserve(queue), { dead: true });
    expect(await api.stats(queue)).toMatchObject({ dead: 3 });
  });

  test.each(["strong", "weak"])("they follow a delete of a delayed message in a %s queue", async (consistency) => {
    const { api } = suite;
    const queue = await api.createQueue({ consistency });
    const [delayed] = await api.post(queue, { body: "a", delay: 60 }, "b");
    expect(await api.stats(queue)).toMatchObject({ size: 2, total_messages: 2, ready: 1, delayed: 1 });
    await api.ok("DELETE", `${queue}/${delayed.key}`);
    expect(await api.stats(queue)).toMatchObject({ size: 1, total_messages: 2, ready: 1, delayed: 0 });
  });
});
