// No test here calls a sweep. What is cleared up is found through the store's timers.

import { describe, expect, test } from "vitest";
import { LEASE_MS } from "../../../src/core/blobs/records.ts";
import { LINGER_MS } from "../../../src/core/blobs/sweeper.ts";
import { fail } from "../../../src/model/errors.ts";
import type { Store } from "../../../src/store/store.ts";
import { overriding } from "../../../src/support/overriding.ts";
import { serverForTest } from "../../helpers/server.ts";
import { stores } from "../../helpers/stores.ts";
import { BlobWatch, BYTES, expectBytes, NOTHING, postBlob, SMALL_BODIES } from "./fixture.ts";

/** Lets so many writes through, and fails the rest as if the server had died. The last is made, but never answered. */
class Death {
  writesLeft = Number.POSITIVE_INFINITY;

  readonly wrap = (store: Store): Store => {
    const mortal = <Part extends object>(part: Part, ...methods: (keyof Part)[]): Part => {
      const wrapped = methods.map((name) => [
        name,
        async (...args: unknown[]) => {
          const left = --this.writesLeft;
          const result = left >= 0 && (await Reflect.apply(part[name] as () => unknown, part, args));
          if (left <= 0) throw fail.uncertain();
          return result;
        },
      ]);
      return overriding(part, Object.fromEntries(wrapped));
    };
    return {
      ...store,
      blobs: mortal(store.blobs, "swap", "writeChunk", "removeChunks"),
      ledgers: mortal(store.ledgers, "commit"),
      logs: mortal(store.logs, "append"),
      timers: {
        set: (...timer) => (this.writesLeft > 0 ? store.timers.set(...timer) : Promise.reject(fail.uncertain())),
        takeDue: (...args) => store.timers.takeDue(...args),
      },
    };
  };
}

describe.each(stores)("$name", (store) => {
  test("whichever write a server dies at, every message has its blob, and all else goes", async () => {
    const [watch, death] = [new BlobWatch(), new Death()];
    const wrapStore = (real: Store) => death.wrap(watch.wrap(real));
    const server = await serverForTest(store.emptyUrl(), { settings: SMALL_BODIES, wrapStore });
    const api = await server.newApplication();
    const queue = await api.createQueue();
    await postBlob(api, queue);
    await api.post(queue, "between");

    let posts = 0;
    for (let status = 0; status !== 201; ) {
      death.writesLeft = ++posts;
      ({ status } = await api.call("POST", `${queue}/messages`, { body: BYTES }));
    }
    death.writesLeft = Number.POSITIVE_INFINITY;
    const messages = (await api.read(queue)).messages.filter(({ blob }: { blob?: object }) => blob);
    // The first, the one whose append was never answered, and the one that could not record its id.
    expect([posts > 7, messages.length]).toEqual([true, 3]);

    const later = (stepMs: number) => () => {
      server.clock.advance({ seconds: stepMs / 1000 });
      return watch.stored(api);
    };
    const polling = { interval: 300, timeout: 60_000 };
    await expect.poll(later(LEASE_MS), polling).toEqual({ blobs: 3, chunks: 9 });
    for (const { message_id } of messages) await expectBytes(api.fetch("GET", `${queue}/${message_id}/body`), BYTES);

    // A removal has its queue swept long before the hour is up.
    await api.ok("DELETE", `${queue}/${messages[0].message_id}`);
    const deletedAt = server.clock.now();
    await expect.poll(later(LINGER_MS / 2), polling).toEqual({ blobs: 2, chunks: 6 });
    expect(server.clock.now() - deletedAt).toBeLessThan(2 * LEASE_MS);

    // A sweep dies between marking a blob and removing its chunks, for a queue that nothing else leads to.
    await api.ok("DELETE", queue);
    death.writesLeft = 2;
    await expect.poll(async () => (await later(LINGER_MS)()) && death.writesLeft, polling).toBeLessThan(1);
    death.writesLeft = Number.POSITIVE_INFINITY;
    await expect.poll(later(LEASE_MS), polling).toEqual(NOTHING);
  });
});
