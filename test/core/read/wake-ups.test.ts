import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { accountFor } from "../../../src/core/tenants/accounts.ts";
import type { News, Store } from "../../../src/store/store.ts";
import { endOfTurn } from "../../../src/support/timing.ts";
import type { Api } from "../../helpers/api.ts";
import { Listener } from "../../helpers/listener.ts";
import { startTestServer, type TestServer } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";
import { numbered } from "../work/fixture.ts";

describe.each(stores)("$name", (store) => {
  const tap = new StoreTap();
  const servers: TestServer[] = [];
  let api: Api;
  let elsewhere: Api;
  /** While set, it is given the feed's news in place of the server. */
  let divertNews: ((deliver: () => void) => void) | undefined;

  function wrapStore(real: Store): Store {
    const listen = (listener: (news: News) => void) =>
      real.feed.listen((news) => (divertNews ? divertNews(() => listener(news)) : listener(news)));
    return { ...tap.wrap(real), feed: { publish: (topic) => real.feed.publish(topic), listen } };
  }

  beforeAll(async () => {
    // A store of its own, because other tests' news would wake these listeners.
    const server = await startTestServer(store.emptyUrl(), { wrapStore });
    const other = store.name === "cassandra" ? await startTestServer(server.storeUrl) : server;
    servers.push(server, other);
    api = await server.newApplication();
    elsewhere = api.at(other.url);
  });
  afterAll(() => Promise.all(servers.map((server) => server.close())));

  /** Opens listeners, and returns once a post shows that they are all following. */
  async function listenersOn(queue: string, count: number) {
    const listeners = await Promise.all(numbered(count).map(() => Listener.open(api, queue)));
    await elsewhere.post(queue, "hello");
    await Promise.all(listeners.map((listener) => listener.take(1)));
    // News that is still on its way may make for one more look.
    while ((await tap.during(() => sleep(300))).length > 0);
    return listeners;
  }

  test("idle listeners read nothing from the store, and a post to them is read once for all", async () => {
    const [queue, other] = [await api.createQueue(), await api.createQueue()];
    const listeners = await listenersOn(queue, 200);
    const whileIdle = await tap.during(async () => {
      await elsewhere.post(other, "not theirs");
      await sleep(1500);
    });
    expect(whileIdle.filter(({ method }) => method === "logs.read")).toEqual([]);

    const onPost = await tap.during(async () => {
      await elsewhere.post(queue, "news");
      for (const listener of listeners) expect(await listener.bodies(1)).toEqual(["news"]);
    });
    expect(onPost.filter(({ method }) => method === "logs.read")).toHaveLength(1);
    for (const listener of listeners) listener.close();
  });

  test("a post on the same server wakes a listener without the feed", async () => {
    const queue = await api.createQueue();
    const [listener] = await listenersOn(queue, 1);
    divertNews = () => {};
    await api.post(queue, "a");
    expect(await listener?.bodies(1)).toEqual(["a"]);
    expect(listener?.comments, "no keep-alive came first").toEqual([]);
    divertNews = undefined;
  });

  test("while there is no memory for a page, a listener with nothing to read does not wait for any", async () => {
    const queue = await api.createQueue();
    const { memory } = servers[0].core;
    const taken = memory.allocate(accountFor(api.application, "owner"), "pages");
    taken.resize(100 * 2 ** 20);
    onTestFinished(() => taken.free());

    const looked = tap.next(({ method }) => method === "logs.head");
    const listener = await Listener.open(api, queue);
    onTestFinished(() => listener.close());
    await looked;
    await endOfTurn();
    expect(memory.isWantedFrom(taken.account)).toBe(false);

    await api.post(queue, "news");
    await expect.poll(() => memory.isWantedFrom(taken.account)).toBe(true);
    taken.free();
    expect(await listener.bodies(1)).toEqual(["news"]);
  });

  if (store.name === "sqlite") return;

  test("a post on another server wakes a listener through the feed", async () => {
    const queue = await api.createQueue();
    const [listener] = await listenersOn(queue, 1);
    const arrived = new Promise<() => void>((resolve) => {
      divertNews = resolve;
    });
    expect(await tap.during(() => elsewhere.post(queue, "a").then(() => arrived))).toEqual([]);
    divertNews = undefined;
    (await arrived)();
    expect(await listener?.bodies(1)).toEqual(["a"]);
    expect(listener?.comments, "no keep-alive came first").toEqual([]);
  });
});
