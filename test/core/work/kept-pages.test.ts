// A server keeps a ledger's pages parsed between its commits, and changes them in place.

import { describe, expect, test, vi } from "vitest";
import { fail } from "../../../src/model/errors.ts";
import type { Store } from "../../../src/store/store.ts";
import { overriding } from "../../../src/support/overriding.ts";
import { collectGarbage } from "../../client/fixture.ts";
import { bodiesOf } from "../../helpers/api.ts";
import { FrozenClock } from "../../helpers/clock.ts";
import { serverForSuite, serverForTest } from "../../helpers/server.ts";
import { cassandra, stores } from "../../helpers/stores.ts";
import { numbered, queueWith, workOff } from "./fixture.ts";

/** Enough for the entries and the keys to have pages. */
const KEYS = numbered(300);
const round = (name: string): string[] => KEYS.map((key) => `${name} ${key}`);
const ROUNDS = [...round("first"), ...round("second")];
const MESSAGES = ROUNDS.map((body) => ({ body, work_key: body.split(" ")[1] }));

describe.each(stores)("$name", (store) => {
  const clock = new FrozenClock();
  let nextCommit: "fails" | "loses" | "goes unanswered" | undefined;
  let pagesRead = 0;
  /** Runs once, between a commit and its answer. */
  const afterCommit: (() => Promise<void>)[] = [];

  const wrapStore = (real: Store): Store => ({
    ...real,
    ledgers: overriding(real.ledgers, {
      page(...args) {
        pagesRead++;
        return real.ledgers.page(...args);
      },
      async commit(queue, name, change, onCommitted) {
        const fate = nextCommit;
        nextCommit = undefined;
        if (!fate) return real.ledgers.commit(queue, name, change, onCommitted).finally(afterCommit.pop());
        if (fate === "loses") return false;
        if (fate === "goes unanswered") await real.ledgers.commit(queue, name, change);
        throw fail.unavailable("The test cut the store off");
      },
    }),
  });
  const suite = serverForSuite(store, { clock, wrapStore });

  test("a commit reads no page that the one before it wrote", async () => {
    const queue = await queueWith(suite.api, MESSAGES);
    pagesRead = 0;
    expect(await suite.api.reserve(queue, { n: 100 })).toHaveLength(100);
    expect(pagesRead).toBe(0);
  });

  test("a reserve that finds nothing leaves the pages for the next commit", async () => {
    const { api } = suite;
    const queue = await queueWith(api, MESSAGES);
    const held = await api.reserve(queue, { n: 1000 });
    pagesRead = 0;
    expect(await api.reserve(queue)).toEqual([]);
    expect(await api.settle(queue, "ack", held)).toEqual([]);
    expect(pagesRead).toBe(0);
  });

  test.each([
    ["fails", 0],
    ["loses", 100],
    ["goes unanswered", 100],
  ] as const)("a commit that %s leaves no trace in the pages of the next", async (fate, reserved) => {
    const { api } = suite;
    const queue = await queueWith(api, MESSAGES);
    nextCommit = fate;
    const { status } = await api.call("POST", `${queue}/reservations`, { json: { n: 100, timeout: 5 } });
    expect(status).toBe(fate === "loses" ? 200 : 503);
    const held = await api.reserve(queue, { n: 1000 });
    expect(bodiesOf(held)).toEqual(round("first").slice(reserved));
    await api.settle(queue, "ack", held);
    clock.advance({ seconds: 5 });
    expect((await workOff(api, queue)).sort()).toEqual(
      [...round("first").slice(0, reserved), ...round("second")].sort(),
    );
  });

  test("a look that is not committed leaves none either", async () => {
    const { api } = suite;
    const queue = await queueWith(api, MESSAGES);
    await api.as(`OAuth ${api.key}`).ok("GET", `/3/projects/${api.application}/queues/${queue}/messages?n=100`);
    expect(await workOff(api, queue)).toEqual(ROUNDS);
  });

  test("the pages hold no more of an error than was stored", async () => {
    const { api } = suite;
    const queue = await queueWith(api, MESSAGES);
    const held = await api.reserve(queue, { n: 40 });
    const heapUsed = () => {
      collectGarbage();
      return process.memoryUsage().heapUsed;
    };
    const before = heapUsed();
    for (const each of held) await api.settle(queue, "release", [each], { error: "e".repeat(500_000) });
    expect(heapUsed() - before).toBeLessThan(10_000_000);
  });

  test.runIf(store === cassandra)("an ack that waited for a commit sees another server's later one", async () => {
    const { api, server } = suite;
    const other = api.at((await serverForTest(store.url(), { clock })).url);
    const queue = await queueWith(api, ["first", "second"]);
    const held = await api.reserve(queue);
    let acking: Promise<unknown> | undefined;
    afterCommit.push(async () => {
      const theirs = await other.reserve(queue);
      const run = vi.spyOn(server.core.transactions, "run");
      acking = api.settle(queue, "ack", theirs);
      await vi.waitUntil(() => run.mock.calls.length > 0, 10_000);
      run.mockRestore();
    });
    await api.settle(queue, "touch", held, { timeout: 99 });
    expect(await acking).toEqual([]);
    expect(await api.stats(queue)).toMatchObject({ total_acked: 1, reserved: 1 });
  });

  test.runIf(store === cassandra)("two servers that take turns see each other's commits", async () => {
    const apis = [suite.api, suite.api.at((await serverForTest(store.url(), { clock })).url)];
    const queue = await queueWith(suite.api, MESSAGES);
    const worked: string[] = [];
    for (let turn = 0; turn < 6; turn++) {
      const held = await apis[turn % 2].reserve(queue, { n: 100 });
      worked.push(...bodiesOf(held));
      await apis[turn % 3 === 0 ? 0 : 1].settle(queue, "ack", held);
    }
    expect(worked).toEqual(ROUNDS);
  });
});
