import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { expect, onTestFinished, test } from "vitest";
import { oneTo } from "../../src/support/collections.ts";
import type { Api } from "../helpers/api.ts";
import { RawConnection } from "../helpers/raw-request.ts";
import { serverForTest, type TestServer } from "../helpers/server.ts";

const warningsOf = ({ logs }: TestServer) => logs.filter((line) => line.includes("Connections are being closed"));

function requestFor(api: Api, path: string, method = "GET"): string {
  const authorization = api.authorization ? `Authorization: ${api.authorization}\r\n` : "";
  return `${method} ${api.urlOf(path).slice(api.url.length)} HTTP/1.1\r\nHost: localhost\r\n${authorization}\r\n`;
}

async function ask(api: Api, path: string) {
  const connection = await RawConnection.to(api.url);
  connection.socket.write(requestFor(api, path));
  return Object.assign(connection, { answered: await connection.status() });
}

async function start(maxConnections: number) {
  const server = await serverForTest("memory", { settings: { maxConnections } });
  const api = await server.newApplication();
  await server.core.queues.create(api.application, "q", { type: "public" });
  return { server, api };
}

test("connections that say nothing make way for those that do, and are logged once", async () => {
  const { server, api } = await start(6);
  const kept = await ask(api, "q");
  const silent: RawConnection[] = [];
  for (const _ of oneTo(30)) silent.push(await RawConnection.to(server.url));
  expect((await ask(api, "q")).answered).toBe(200);
  await Promise.all(silent.slice(0, 26).map(({ closed }) => closed));
  expect([kept, ...silent.slice(26)].map(({ socket }) => socket.destroyed)).toEqual(Array(5).fill(false));
  expect(warningsOf(server)).toHaveLength(1);
});

test("each kind of caller's streams leave connections for the next, and for other applications", async () => {
  const { server, api } = await start(32);
  const neighbour = await server.newApplication();
  const { token } = await server.core.tokens.mint(
    await server.core.applications.get(api.application),
    { email: "a@b.c" },
    600,
  );
  const counts: number[] = [];
  for (const caller of [api.as(undefined), api.as(`Bearer ${token}`), api]) {
    let opened = 0;
    while ((await ask(caller, "q/events")).answered === 200) opened++;
    counts.push(opened);
  }
  expect(counts).toEqual([14, 7, 6]);
  expect((await ask(api, "q")).answered).toBe(429);
  expect((await ask(neighbour, "")).answered).toBe(200);
  expect(warningsOf(server)).toHaveLength(1);
});

test("a new connection is closed at once only if every one is in use", async () => {
  const { api } = await start(1);
  const stream = await ask(api, "q/events");
  expect([stream.answered, (await ask(api, "q")).answered]).toEqual([200, undefined]);
  stream.socket.destroy();
  await expect.poll(async () => (await ask(api, "q")).answered).toBe(200);
});

const HEALTH = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n";
const CHUNKED = "POST /none HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n";
const padded = (bytes: number): string => `${HEALTH}X-Padding: ${"x".repeat(bytes)}`;

async function send({ url }: TestServer, text: string) {
  const connection = await RawConnection.to(url);
  connection.socket.write(text);
  return connection;
}

const closedAmong = (connections: RawConnection[]): number =>
  connections.filter(({ socket }) => socket.destroyed).length;

test.each([
  ["alone", ""],
  ["behind a request that has been answered", `${HEALTH}\r\n`],
])("unfinished headers are bounded in all, and the largest go first: %s", async (_, before) => {
  const { server } = await start(1000);
  const modest = await send(server, padded(100));
  const large = await Promise.all(oneTo(330).map(() => send(server, before + padded(60_000))));
  await expect.poll(() => closedAmong(large)).toBeGreaterThanOrEqual(40);
  modest.socket.write("\r\n\r\n");
  expect(await modest.status()).toBe(200);
  expect(warningsOf(server)).toHaveLength(1);
});

test("pipelined requests are served in order, and too many close the connection", async () => {
  const { server, api } = await start(10);
  const reads = requestFor(api, "q/info").repeat(200);
  const few = await send(server, reads + requestFor(api, "q", "DELETE") + requestFor(api, "q/info"));
  await expect.poll(() => few.received.match(/(?<=HTTP\/1.1 )\d+/g)).toEqual([...Array(201).fill("200"), "404"]);

  await server.core.queues.create(api.application, "q", {});
  const many = await send(server, requestFor(api, "q/events") + `${HEALTH}\r\n`.repeat(20_000));
  await many.closed;
  await expect.poll(() => server.core.memory.bytes).toBe(0);
});

test("a long pipeline lets others in", async () => {
  const { server } = await start(10);
  const [long, other] = [await RawConnection.to(server.url), await RawConnection.to(server.url)];
  long.socket.once("data", () => other.socket.write(`${HEALTH}\r\n`));
  long.socket.write(`${HEALTH}\r\n`.repeat(1300));
  expect(await other.status()).toBe(200);
  expect(long.received.match(/HTTP\/1.1 200/g)?.length).toBeLessThan(1300);
});

test.each([
  ["large ones behind a chunked body", CHUNKED, `${padded(60_000)}\r\n\r\n`.repeat(20)],
  ["short ones, which take far more memory than bytes", "", `${HEALTH}\r\n`.repeat(600)],
])("pipelined requests are bounded in all, and their room comes back: %s", async (_, before, ahead) => {
  const { server, api } = await start(1000);
  const holders = await Promise.all(oneTo(40).map(() => send(server, before + requestFor(api, "q/events") + ahead)));
  await expect.poll(() => closedAmong(holders)).toBeGreaterThanOrEqual(26);
  for (const { socket } of holders) socket.destroy();
  await expect.poll(() => server.core.memory.bytes).toBe(0);
  const later = await send(server, `${HEALTH}\r\n`.repeat(100));
  await expect.poll(() => later.received.match(/HTTP\/1.1 200/g)).toHaveLength(100);
});

test("a connection is idle at shutdown once the body of a refused request has come", async () => {
  const server = await serverForTest("memory", { settings: { shutdownTimeoutSeconds: 3600 } });
  const refused = await send(server, "POST /none HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5000\r\n\r\n");
  expect(await refused.status()).toBe(404);
  refused.socket.write("x".repeat(5000));
  await fetch(`${server.url}/healthz`);
  await server.close();
  await refused.closed;
});

test("new connections that all speak at once are read a few in each turn, and a known caller does not wait for them", async () => {
  const { server, api } = await start(1000);
  const known = await ask(api, "q");
  const crowd: RawConnection[] = [];
  for (const _ of oneTo(200)) crowd.push(await RawConnection.to(server.url));
  await ask(api, "q");

  const turns: string[][] = [];
  let turn: string[] | undefined;
  const onRequest = ({ request }) => {
    if (!turn) setImmediate(() => (turn = undefined));
    turn ??= turns[turns.push([]) - 1];
    turn?.push(request.url);
  };
  subscribe("http.server.request.start", onRequest);
  onTestFinished(() => void unsubscribe("http.server.request.start", onRequest));
  for (const { socket } of crowd) socket.write(requestFor(api, "q"));
  known.socket.write(requestFor(api, "q?limit=1"));

  expect(await Promise.all(crowd.map((connection) => connection.status()))).toEqual(Array(200).fill(200));
  expect(Math.max(...turns.map(({ length }) => length))).toBe(33);
  expect(turns[0]?.at(-1)).toContain("limit=1");
});
