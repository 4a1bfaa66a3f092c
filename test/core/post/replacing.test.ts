import { describe, expect, test } from "vitest";
import { type Api, bodiesOf } from "../../helpers/api.ts";
import { FrozenClock } from "../../helpers/clock.ts";
import { serverForSuite } from "../../helpers/server.ts";
import { tappedSuite } from "../../helpers/store-tap.ts";
import { stores } from "../../helpers/stores.ts";
import { messagesIn, queueWith } from "../work/fixture.ts";

const replace = async (api: Api, path: string): Promise<number> =>
  (await api.call("PUT", path, { body: "new", headers: { "if-match": "*" } })).status;

// A SQLite file has one server, which then plays both parts.
describe.each(stores)("a PUT with If-Match on $name", (store) => {
  const clock = new FrozenClock();
  const suite = tappedSuite(store, { clock });
  const second = store.name === "cassandra" ? serverForSuite(store, { clock }) : suite;
  const other = (): Api => suite.api.at(second.server.url);

  test.each(["strong", "weak"])("replaces what another server has just stored in a %s queue", async (consistency) => {
    const { api } = suite;
    const queue = await queueWith(api, ["mine"], { consistency });
    await other().post(queue, { body: "theirs", metadata: { team: "sales" } });
    const [, theirs] = await messagesIn(other(), queue);
    expect(await replace(api, `${queue}/${theirs?.message_id}`)).toBe(200);
    expect(await messagesIn(api, queue)).toMatchObject([
      { body: "mine" },
      { body: "new", metadata: { team: "sales" } },
    ]);
  });

  test("does not bring back a job that ends while it is on its way", async () => {
    const { api, tap } = suite;
    const queue = await queueWith(api, ["a"]);
    const held = await api.reserve(queue);
    const writing = tap.holdAt(({ method }) => method === "logs.revise");
    const answer = replace(api, `${queue}/${held[0]?.message_id}`);
    const letThrough = await writing;
    await other().settle(queue, "ack", held);
    letThrough();
    expect(await answer).toBe(412);
    expect(await api.ok("GET", `${queue}/stats`)).toMatchObject({ size: 0, total_messages: 1 });
  });

  test("warns of a tag, which version 1 passed over too", async () => {
    const { api } = suite;
    const queue = await queueWith(api, ["old"]);
    const [message] = await messagesIn(api, queue);
    const put = { body: "new", headers: { "if-match": '"a-tag"' } };
    const { warnings } = await api.ok("PUT", `${queue}/${message?.message_id}`, put);
    expect(warnings).toEqual([expect.stringContaining("If-Match had no effect")]);
    expect(await messagesIn(api, queue)).toMatchObject([{ body: "new" }]);
  });

  test("takes one id that has not expired", async () => {
    const { api } = suite;
    const queue = await queueWith(api, ["kept", { body: "brief", ttl: 5 }]);
    const [kept, brief] = (await messagesIn(api, queue)).map(({ message_id }) => message_id);
    expect(await replace(api, `${queue}/${kept},${brief}`)).toBe(400);
    clock.advance({ seconds: 6 });
    expect(await replace(api, `${queue}/${brief}`)).toBe(412);
    expect(bodiesOf(await messagesIn(api, queue))).toEqual(["kept"]);
  });
});
