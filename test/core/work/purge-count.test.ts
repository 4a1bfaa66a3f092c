import { describe, expect, test } from "vitest";
import { FrozenClock } from "../../helpers/clock.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";
import { keyed, numbered, putGroup, queueWith } from "./fixture.ts";

describe.each(stores)("$name", (store) => {
  const clock = new FrozenClock();
  const suite = tappedSuite(store, { clock });
  const purge = (queue: string) => suite.api.call("DELETE", `${queue}/messages`);
  const cancelledIn = async (queue: string) => {
    const { groups } = await suite.api.stats(queue);
    return Object.fromEntries(groups.map((group) => [group.name, group.total_cancelled]));
  };

  test("a purge counts what each group had not finished, in whatever state, and only once", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ partitions: 2 });
    await putGroup(api, queue, "audit");
    await api.post(queue, ...numbered(6), ...keyed("a1 a2"));
    await api.post(queue, { body: "delayed", delay: 60 }, { body: "expires", delay: 1, ttl: 1 });
    const [acked, retrying] = await api.reserve(queue, { n: 3 });
    await api.settle(queue, "ack", [acked]);
    await api.settle(queue, "release", [retrying], { delay: 60 });
    clock.advance({ seconds: 2 });
    await putGroup(api, queue, "late", { start: "now" });
    await api.post(queue, "last");

    await purge(queue);
    await purge(queue);
    expect(await cancelledIn(queue)).toEqual({ default: 9, audit: 10, late: 1 });
    expect(await api.stats(queue)).toMatchObject({ total_messages: 11, total_acked: 1, total_expired: 1, ready: 0 });
  });

  test("it does not count what readers had deleted before", async () => {
    const { api } = suite;
    const queue = await api.createQueue();
    const [read] = await api.post(queue, "read", "unread");
    await api.ok("DELETE", `${queue}/${read.key}`);
    await purge(queue);
    expect(await cancelledIn(queue)).toEqual({ default: 1 });
  });

  test("one that fails after it has emptied the log is counted by its retry", async () => {
    const { api, tap } = suite;
    const queue = await queueWith(api, numbered(5));
    await api.reserve(queue, { n: 2 });
    const queueId = await suite.idOf(queue);
    let isEmptied = false;
    void tap.cutOffAt((call) => {
      isEmptied ||= call.method === "logs.truncate";
      return isEmptied && call.queueId === queueId && call.method === "ledgers.root";
    });
    expect((await purge(queue)).status).toBe(500);
    tap.reconnect();
    await purge(queue);
    expect(await api.stats(queue)).toMatchObject({ total_cancelled: 5, total_expired: 0, reserved: 0 });
  });
});
