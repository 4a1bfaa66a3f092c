import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { fail } from "../../../src/model/errors.ts";
import type { Scope } from "../../../src/model/records.ts";
import type { Store } from "../../../src/store/store.ts";
import { oneTo } from "../../../src/support/collections.ts";
import { overriding } from "../../../src/support/overriding.ts";
import type { Api } from "../../helpers/api.ts";
import { FrozenClock } from "../../helpers/clock.ts";
import { serverForSuite, serverForTest, startTestServer } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";

const ask = (api: Api, query = "", signal?: AbortSignal) =>
  api.fetch("GET", `/metrics/v1/${api.application}?${query}`, { signal });
const scrape = async (api: Api, query?: string): Promise<string> => (await ask(api, query)).text();

const queuesIn = (text: string): string[] => text.match(/(?<=^pigeonhole_queue_messages\{.*queue=").*(?="\})/gm) ?? [];

const failedIn = (text: string): string[] =>
  text.match(/(?<=^pigeonhole_queue_scrape_failed\{.*queue=").*(?="\} 1$)/gm) ?? [];

/** One queue's samples, each under its metric's name and the values of its further labels. */
async function figuresOf(api: Api, queue: string): Promise<Record<string, number>> {
  const samples = (await scrape(api, `prefix=${queue}`)).matchAll(
    new RegExp(`^pigeonhole_(\\w+)\\{application="${api.application}",queue="${queue}"(.*)\\} (\\S+)$`, "gm"),
  );
  return Object.fromEntries(
    [...samples].map(([, name, labels, value]) => [name + labels.replace(/,\w+="(.*?)"/g, " $1"), Number(value)]),
  );
}

describe.each(stores)("$name", (store) => {
  const suite = serverForSuite(store, { clock: new FrozenClock() });
  const pass = (seconds: number) => suite.server.clock.advance({ seconds });

  test("a queue's figures follow its work", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ retention: "until_done" });
    await api.post(queue, "acked", "dead", "retried", "held", "ready", { body: "expires", ttl: 5 });
    await api.post(queue, { body: "later", delay: 600 });
    const [acked, dead, retried] = await api.reserve(queue, { n: 4, timeout: 600 });
    await api.settle(queue, "ack", [acked]);
    await api.settle(queue, "release", [dead], { dead: true });
    await api.settle(queue, "release", [retried], { delay: 600 });
    pass(30);
    expect(await figuresOf(api, queue)).toEqual({
      queue_scrape_failed: 0,
      queue_messages: 4,
      queue_posted_total: 7,
      queue_oldest_age_seconds: 30,
      queue_dead_letters: 1,
      "group_messages default ready": 1,
      "group_messages default reserved": 1,
      "group_messages default delayed": 1,
      "group_messages default retrying": 1,
      "group_backlog_age_seconds default": 30,
      "group_paused default": 0,
      "group_reserved_total default": 4,
      "group_acked_total default": 1,
      "group_lapsed_total default": 0,
      "group_expired_total default": 1,
      "group_debounced_total default": 0,
      "group_cancelled_total default": 0,
    });
  });

  test("a backlog's age is each group's own, and leaves out delays", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ partitions: 2 });
    await api.ok("PUT", `${queue}/groups/fast`);
    await api.ok("PUT", `${queue}/groups/slow`, { json: { paused: true } });
    await api.post(queue, { body: "now", partition: 2 }, { body: "later", partition: 1, delay: 100 });
    await api.settle(queue, "ack", await api.reserve(queue, { group: "fast" }));
    const ages = (fast: number, slow: number) => ({
      "group_backlog_age_seconds fast": fast,
      "group_backlog_age_seconds slow": slow,
    });
    pass(90);
    const figures = await figuresOf(api, queue);
    expect(figures).toMatchObject({ ...ages(0, 90), "group_paused slow": 1 });
    expect(figures).not.toHaveProperty("group_paused default");
    pass(10);
    expect(await figuresOf(api, queue)).toMatchObject(ages(0, 100));
    pass(7);
    expect(await figuresOf(api, queue)).toMatchObject(ages(7, 107));
  });

  test("it counts what waits behind a key, past any number of delayed messages", async () => {
    const { api } = suite;
    const queue = await api.createQueue({ retention: "until_done" });
    await api.post(queue, ...oneTo(300).map(() => ({ body: "later", delay: 600 })));
    await api.post(queue, ...oneTo(300).map(() => ({ body: "keyed", work_key: "one" })));
    expect(await api.reserve(queue, { n: 2 })).toHaveLength(1);
    pass(20);
    expect(await figuresOf(api, queue)).toMatchObject({ "group_backlog_age_seconds default": 20 });
  });

  test("a queue that is only read has no groups, and its expiry is not taken for lost work", async () => {
    const { api, server } = suite;
    for (const consistency of ["strong", "weak"]) {
      const queue = await api.createQueue({ consistency });
      await api.post(queue, { body: "brief", ttl: 5 }, "stays");
      pass(10);
      const figures = await figuresOf(api, queue);
      expect(figures).toMatchObject({ queue_messages: 1, queue_oldest_age_seconds: 10 });
      expect(Object.keys(figures).join()).not.toContain("group");
      expect(server.logs.join()).not.toContain(queue);
    }
  });

  test("a key sees its own queues, unless it may neither read nor manage them", async () => {
    const api = await suite.server.newApplication();
    for (const queue_name of ["orders", "user-1", "user-2"]) await api.createQueue({ queue_name });
    await api.createQueue({ queue_name: "user-private", principles: ["sub:1"] });
    const seenWith = async (scope: Scope, query?: string) => {
      const { key } = await suite.server.core.applications.createKey(api.application, scope);
      return queuesIn(await scrape(api.as(`Bearer ${key}`), query));
    };
    expect(await seenWith({}, "prefix=user-")).toEqual(["user-1", "user-2", "user-private"]);
    expect(await seenWith({ rights: ["read"] })).toEqual(["orders", "user-1", "user-2"]);
    expect(await seenWith({ queues: ["orders", "user-2"] }, "prefix=u")).toEqual(["user-2"]);
  });

  test("a queue that the store cannot serve is named, and the others keep their figures", async () => {
    let broken = "";
    const wrapStore = (real: Store): Store => {
      const root: Store["ledgers"]["root"] = (queue, ...rest) =>
        queue.id === broken ? Promise.reject(fail.damaged("A ledger")) : real.ledgers.root(queue, ...rest);
      return { ...real, ledgers: overriding(real.ledgers, { root }) };
    };
    const server = await serverForTest(store.url(), { wrapStore });
    const api = await server.newApplication();
    for (const queue_name of ["a", "b", "c"]) await api.createQueue({ queue_name, retention: "until_done" });
    broken = (await server.core.queues.get(api.application, "b")).id;
    const answer = await ask(api);
    const text = await answer.text();
    expect([queuesIn(text), failedIn(text)]).toEqual([["a", "c"], ["b"]]);
    expect(answer.headers.get("x-warning")).toContain("pigeonhole_queue_scrape_failed");
    expect(server.logs.join("\n")).toMatch(/"queue":"b".*A ledger is damaged.*A scrape could not/);
    broken = "";
    expect(failedIn(await scrape(api))).toEqual([]);
  });

  test("names stay inside their labels", async () => {
    const api = await suite.server.newApplication();
    const name = 'a\\n"} 1 #é\u2028\\';
    await api.createQueue({ queue_name: name });
    await api.ok("PUT", `${encodeURIComponent(name)}/groups/${encodeURIComponent(name)}`);
    const text = await scrape(api);
    expect(text).toContain('group="a\\\\n\\"} 1 #é\u2028\\\\",state="ready"} 0\n');
  });
});

describe("limits", () => {
  async function applicationWith(count: number, wrapStore?: (store: Store) => Store) {
    const server = await serverForTest("memory", wrapStore && { wrapStore });
    const api = await server.newApplication();
    await Promise.all(oneTo(count).map((number) => server.core.queues.ensure(api.application, `q${1000 + number}`)));
    return { server, api };
  }

  test("queues beyond the first 1,000 are left out, and the answer says so", async () => {
    const { api } = await applicationWith(1001);
    const answer = await ask(api);
    const text = await answer.text();
    expect(queuesIn(text)).toHaveLength(1000);
    expect(text).toMatch(/^pigeonhole_scrape_truncated\S+ 1$/m);
    expect(answer.headers.get("x-warning")).toContain("prefix");
    expect(await scrape(api, "prefix=q2")).toMatch(/^pigeonhole_scrape_truncated\S+ 0$.*"q2001"/ms);
  });

  test("so is a queue with too many groups and partitions, but not those after it", async () => {
    const { api } = await applicationWith(1);
    await api.createQueue({ queue_name: "huge", partitions: 200 });
    for (const number of oneTo(26)) await api.ok("PUT", `huge/groups/g${number}`);
    const text = await scrape(api);
    expect(queuesIn(text)).toEqual(["q1001"]);
    expect(text).toMatch(/^pigeonhole_scrape_truncated\S+ 1$/m);
  });

  test.concurrent.for([
    ["Prometheus's", { "x-prometheus-scrape-timeout-seconds": "2.5" }, 600],
    ["the server's", { "x-prometheus-scrape-timeout-seconds": "600" }, 3],
  ] as const)(
    "a queue that hangs is given up on within %s timeout",
    async ([, headers, seconds], { onTestFinished }) => {
      const tap = new StoreTap();
      const server = await startTestServer("memory", {
        wrapStore: tap.wrap,
        settings: { requestTimeoutSeconds: seconds },
      });
      onTestFinished(() => server.close());
      const api = await server.newApplication();
      const [hung] = await Promise.all(
        ["a", "b"].map(async (queue_name) => {
          await api.createQueue({ queue_name });
          return server.core.queues.get(api.application, queue_name);
        }),
      );
      const held = tap.holdAt(({ queueId }) => queueId === hung.id);
      const text = await (await api.fetch("GET", `/metrics/v1/${api.application}`, { headers })).text();
      (await held)();
      expect([queuesIn(text), failedIn(text)]).toEqual([["b"], ["a"]]);
    },
  );

  test("a scrape whose caller has left stops reading the store", async () => {
    let counts = 0;
    let gate = Promise.resolve();
    const { server, api } = await applicationWith(50, (store) => {
      const count: Store["logs"]["count"] = async (...args) => {
        counts++;
        await gate;
        return store.logs.count(...args);
      };
      return { ...store, logs: overriding(store.logs, { count }) };
    });
    let open = (): void => {};
    gate = new Promise((resolve) => (open = resolve));
    const leaving = new AbortController();
    const asked = ask(api, "", leaving.signal).catch(() => {});
    await expect.poll(() => counts).toBe(8);
    leaving.abort();
    await asked;
    // By the time that this is answered, the server has seen the other connection close.
    await api.ok("GET", "/healthz");
    open();
    expect(queuesIn(await scrape(api, "prefix=q1050"))).toEqual(["q1050"]);
    expect([counts, server.logs.filter((line) => JSON.parse(line).level >= 40)]).toEqual([9, []]);
  });
});

test("the guide names every metric, and the alert rules no other", async () => {
  const served = (await scrape(await (await serverForTest("memory")).newApplication())).match(/(?<=^# TYPE )\w+/gm);
  const guide = readFileSync("docs/guides/metrics.md", "utf8");
  expect(new Set(guide.match(/(?<=^\| `)pigeonhole_\w+/gm))).toEqual(new Set(served));
  const rules = readFileSync("examples/prometheus/alerts.yml", "utf8");
  expect(served).toEqual(expect.arrayContaining(rules.match(/pigeonhole_\w+/g) ?? ["none"]));
});
