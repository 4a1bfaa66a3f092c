import { expect, test } from "vitest";
import { V1_ROUTES } from "../../../src/api/v1/routes.ts";
import { Client } from "../../../src/client/index.ts";
import { postBlob } from "../../core/blobs/fixture.ts";
import type { Call } from "../../helpers/api.ts";
import { serverForSuite } from "../../helpers/server.ts";
import { sqlite } from "../../helpers/stores.ts";
import { uuidAt } from "./helpers.ts";

const suite = serverForSuite(sqlite);
const ID = uuidAt(1_400_000_000_000);
const batch = { messages: [{ body: "a" }] };
const subscribers = [{ name: "a", url: "ironmq:///other", header: {} }];

test.each<[string, Call, ...string[]]>([
  ["POST ", { form: { name: "a", principals: "app:b" } }, 'Did you mean "queue_name"?', 'Did you mean "principles"?'],
  ["PUT Q?max_size=1", { json: { max_size: 2 } }, '"max_size" in the query had no effect, because the body'],
  ["POST Q", { json: batch, headers: { "x-delay": "5", "x-custom-data": "a=b" } }, "x-delay", "x-custom-data"],
  ["POST Q?delay=5", { json: batch }, "read from the query only by POST /v1/{app}/{queue}/messages"],
  ["POST Q?delay=5", { body: "a", headers: { "x-keep-headers": "a" } }, '"delay" in the query', "x-keep-headers"],
  ["POST Q", { json: { ...batch, ttl: 5, event: "sms" } }, "Give it in each", "/{queue}/messages"],
  ["POST Q", { json: { messages: Array(50).fill({ body: "a", delaySeconds: 5 }) } }, 'Did you mean "delay"?'],
  ["POST Q/messages?partition=1&partition_key=a&dedupe_ttl=5", { body: "a" }, "partition_key", "dedupe_ttl"],
  ["POST Q?retention=until_done", { body: "a" }, "without create=true"],
  [`PUT Q/2:${ID}`, { body: "a", headers: { "x-delay": "5" } }, "x-delay had no effect on a PUT"],
  ["GET Q?partitions=all&since=1797869443825", {}, "since looks like milliseconds"],
  ["PUT Q/groups/g", { json: { start: 1797869443825 } }, "start looks like milliseconds"],
  ["GET Q", {}, "Only partition 1 of the queue's 4"],
  [`GET Q/${ID}`, {}, "PARTITION:ID"],
  [`DELETE Q/2:${ID},${ID}`, {}, "PARTITION:ID"],
  ["DELETE Q/messages", { json: { ids: [ID] } }, "body had no effect"],
  ["POST Q/subscribers", { json: { subscribers } }, '"header" in a subscriber had no effect. Did you mean "headers"?'],
  ["POST Q", { body: ' { "messages": [{"body": "a"}]}' }, "looks like a batch"],
  ["GET Q?partitions=0,1", {}, "the last is 4"],
  [`DELETE Q/5:${ID}`, {}, "the last is 4"],
  ["POST Q/reservations?partitions=5", {}, "the last is 4"],
  ["POST Q/release?reservation_ids=&dead=true&delay=5", {}, "delay had no effect"],
  ["PUT Q?max_reservations=3", {}, "until the queue has a dead_letter_queue"],
  ["PUT Q?max_reservations=3&dead_letter_queue=dead", {}],
  ["POST Q/messages", { body: JSON.stringify(batch) }],
  ["GET Q?partitions=1&since=1797869443.825&_=1", {}],
  [`GET Q?partitions=all&since=${ID}`, {}],
  [`GET Q/1:${ID}`, {}],
  ["POST Q/reservations?n=2", {}],
  ["POST Q", { body: "a", headers: { "x-delay": "5", "x-forwarded-for": "a" } }],
])("%s with %j", async (request, call, ...expected) => {
  const [method, path] = request.replace("Q", await suite.api.createQueue({ partitions: 4 })).split(" ");
  const { warnings } = await suite.api.ok(method, path, call);
  expect(warnings).toEqual(expected.length > 0 ? expected.map((text) => expect.stringContaining(text)) : undefined);
});

const BODIES: Record<string, Call> = {
  postMessages: { json: batch },
  postMessage: { body: "a" },
  putMessages: { body: "a" },
  addSubscribers: { json: { subscribers: [] } },
  putSchedule: { json: { cron: "@yearly", message: { body: "a" } } },
  putSubscriber: { json: { url: "ironmq:///other" } },
};
const QUERIES: Record<string, string> = {
  undoReservation: "request_id=a",
  ackMessages: "reservation_ids=",
  touchMessages: "reservation_ids=",
  releaseMessages: "reservation_ids=",
  listWork: "state=ready",
  promoteMessages: "ids=",
  createToken: "email=a@example.org",
  streamQueues: "queues=Q",
};

test.each(V1_ROUTES.flatMap(({ routes }) => Object.entries(routes)))(
  "%s names an unknown field of its query",
  async (id, { route, streams }) => {
    const { api } = suite;
    const queue = await api.createQueue({ dead_letter_queue: "dead" });
    const [{ key }] = await api.post(queue, "a");
    if (route.includes(":group")) await api.ok("PUT", `${queue}/groups/a`);
    if (route.includes(":subscriber")) await api.ok("PUT", `${queue}/subscribers/a`, BODIES.putSubscriber);
    if (route.includes(":schedule")) await api.ok("PUT", `${queue}/schedules/a`, BODIES.putSchedule);
    const values: Record<string, string> = { application: api.application, queue, id: key, ids: key };
    if (streams === "blob") values.blob = (await postBlob(api, queue, "", { body: Buffer.alloc(2 ** 20 + 1) })).blob.id;
    const [method, path] = route.replace(/:(\w+)/g, (_, name) => values[name] ?? "a").split(" ");
    const query = `colour=red&${QUERIES[id]?.replace("Q", queue) ?? ""}`;
    const response = await api.fetch(method, `${path}?${query}`, BODIES[id]);
    const inHeader = ["events", "bytes", "blob", "metrics"].includes(streams ?? "");
    const warnings = inHeader ? JSON.parse(`[${response.headers.get("x-warning")}]`) : (await response.json()).warnings;
    if (inHeader) await response.body?.cancel();
    expect(warnings).toEqual([expect.stringContaining('"colour" in the query had no effect')]);
  },
);

test("a bare id in a redrive is judged by the partitions of the dead-letter queue", async () => {
  const { api } = suite;
  const warningsFor = async (partitions: number, ids: unknown) => {
    const queue = await api.createQueue({ partitions: 2, dead_letter_queue: await api.createQueue({ partitions }) });
    return (await api.ok("POST", `${queue}/redrive`, { json: { ids } })).warnings;
  };
  expect(await warningsFor(3, [`2:${ID}`, ID])).toEqual([expect.stringContaining("of the queue's 3")]);
  expect(await warningsFor(3, `2:${ID}, `)).toBeUndefined();
  expect(await warningsFor(1, [ID])).toBeUndefined();
});

test("they are bounded, and repeat no value and no key", async () => {
  const { api } = suite;
  const queue = await api.createQueue();
  const many = Object.fromEntries(Array.from({ length: 90 }, (_, n) => [`field${n}`, api.key]));
  const json = { [api.key]: 1, ["x".repeat(5000)]: 1, ...many };
  const { warnings } = await api.ok("PUT", `${queue}?${api.key}&key=${api.key}`, { json });
  expect([warnings.length, warnings.at(-1)]).toEqual([11, expect.stringContaining("More of the request")]);
  expect(warnings.join()).not.toContain(api.key.slice(-12));
  expect(warnings.join().length).toBeLessThan(4000);
});

test("our own client draws none", async () => {
  const { url, application, key } = suite.api;
  const warnings: string[] = [];
  const client = new Client({ url, application, key, onWarning: (warning) => warnings.push(warning) });
  const queue = client.queue(await suite.api.createQueue({ partitions: 4 }));
  await queue.post({ order: 1 }, { ttlSeconds: 60, partitionKey: "a", metadata: { a: "b" } });
  const { messages, cursor } = await queue.read();
  await queue.read({ cursor });
  expect(await queue.getMessages(messages)).toHaveLength(1);
  await queue.update({ messageTtlSeconds: 600 });
  expect(await queue.reserve({ count: 2, timeoutSeconds: 5 })).toHaveLength(1);
  await queue.purge();
  expect(warnings).toEqual([]);
});
