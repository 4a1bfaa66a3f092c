// Every route of every dialect, crossed with every kind of caller and queue. The rule is above the store, and
// scopes.test.ts has both stores keep a scope.

import type Router from "@koa/router";
import { beforeAll, expect, test } from "vitest";
import type { Services, State } from "../../../src/http/context.ts";
import type { Scope } from "../../../src/model/records.ts";
import { createApp } from "../../../src/server/app.ts";
import type { Api, Call } from "../../helpers/api.ts";
import { serverForSuite } from "../../helpers/server.ts";
import { sqlite } from "../../helpers/stores.ts";
import { ADA } from "./fixture.ts";

/** `own` has no principles, `shared` lists everyone below but the strangers, and `theirs` all those but the owner. */
const QUEUES = ["own", "public", "shared", "theirs"] as const;
type QueueKind = (typeof QUEUES)[number];

const KEYS = {
  full: {},
  here: { queues: ["own", "public", "sh*", "the*"] },
  elsewhere: { queues: ["ow", "public-*", "shared.dead"] },
  post: { rights: ["post"] },
  read: { rights: ["read"] },
  consume: { rights: ["consume"] },
  manage: { rights: ["manage"] },
  manageRead: { rights: ["read", "manage"] },
  managePost: { rights: ["post", "manage"] },
} satisfies Record<string, Scope>;

const PARTNER_KEYS = {
  partner: {},
  partnerRead: { rights: ["read"] },
  partnerNamesake: { queues: ["*"] },
} satisfies Record<string, Scope>;

/** The key that mints each, and what it asks for. */
const TOKENS = {
  email: ["full", { email: ADA }],
  subject: ["full", { subject: "42" }],
  emailRead: ["full", { email: ADA, rights: "read" }],
  subjectRead: ["read", { subject: "42", rights: "read" }],
  tokenHere: ["here", { email: ADA }],
  tokenElsewhere: ["elsewhere", { email: ADA }],
  strangerToken: ["full", { subject: ADA }],
} as const;

type Who = keyof typeof KEYS | keyof typeof PARTNER_KEYS | keyof typeof TOKENS | "strangerKey" | "nobody";
const namesOf = <T extends object>(table: T) => Object.keys(table) as (keyof T)[];
const EVERYONE: Who[] = [...namesOf(KEYS), ...namesOf(PARTNER_KEYS), ...namesOf(TOKENS), "strangerKey", "nobody"];

const MANAGERS: Who[] = ["full", "here", "manage", "manageRead", "managePost"];
const OWN_CONSUMERS: Who[] = ["full", "here", "consume"];
const OWN_READERS: Who[] = [...OWN_CONSUMERS, "read", "manageRead"];
const OTHER_CONSUMERS: Who[] = ["partner", "email", "subject", "tokenHere"];
const OTHER_READERS: Who[] = [...OTHER_CONSUMERS, "partnerRead", "emailRead", "subjectRead"];

const always = (who: Who[]): Record<QueueKind, Who[]> => ({ own: who, public: who, shared: who, theirs: who });
const listed = (own: Who[], others: Who[]) => ({ ...always(own), shared: [...own, ...others], theirs: others });

/** Who is let in. Everyone else must get a 403. */
const ADMITTED = {
  anyone: always(EVERYONE),
  list: always([...MANAGERS, "elsewhere", "read", "consume"]),
  mint: always([...OWN_CONSUMERS, "elsewhere"]),
  post: always(["full", "here", "post", "managePost"]),
  read: { ...listed(OWN_READERS, OTHER_READERS), public: EVERYONE },
  consume: listed(OWN_CONSUMERS, OTHER_CONSUMERS),
  inspect: listed(OWN_READERS, OTHER_CONSUMERS),
  manage: always(MANAGERS),
  manageAndPost: always(["full", "here", "managePost"]),
  manageAndRead: { ...always(["full", "here", "manageRead"]), theirs: [] },
  manageOrConsume: { ...listed([...MANAGERS, "consume"], OTHER_CONSUMERS), theirs: [...MANAGERS, ...OTHER_CONSUMERS] },
} satisfies Record<string, Record<QueueKind, Who[]>>;

type Request = Call & { query?: string };
/** A route, who may call it, the status that they get, and what they send. A route may have several rows. */
type Row = [string, keyof typeof ADMITTED, number, (Request | ((queue: string) => Request))?];

const APP = "/v1/:application";
const Q = `${APP}/:queue`;
const IRON = "/3/projects/:application/queues";
const IQ = `${IRON}/:queue`;
const ID = "1305a610fd5911f1a301bf75afac13d1";
const settling = { json: { reservation_ids: [] } };
const noSubscribers = { json: { subscribers: [] } };
const subscriber = { json: { subscribers: [{ name: "hook", url: "ironmq:///own" }] } };
const byReservation = { json: { reservation_id: "none" } };

const ROWS: Row[] = [
  [`GET ${APP}`, "list", 200],
  [`POST ${APP}`, "manage", 201, (queue_name) => ({ json: { queue_name } })],
  [`GET ${Q}/info`, "manage", 200],
  [`PUT ${Q}`, "manage", 200],
  [`DELETE ${Q}`, "manage", 200],
  [`DELETE ${Q}/messages`, "manage", 200],
  [`GET ${Q}/work-keys`, "inspect", 200],
  [`GET /metrics${APP}`, "list", 200],
  [`GET ${Q}/stats`, "inspect", 200],
  [`POST ${Q}`, "post", 201, { body: "hello" }],
  [`POST ${Q}`, "post", 201, { body: "hello", query: "create=true" }],
  [`POST ${Q}/messages`, "post", 201, { body: "hello" }],
  [`POST ${Q}/messages`, "post", 201, { body: "hello", query: "create=true" }],
  [`GET ${Q}`, "read", 200],
  [`GET ${Q}/events`, "read", 200],
  [`GET /events${APP}`, "read", 200, (queue) => ({ query: `queues=${queue}` })],
  [`GET ${Q}/:ids`, "read", 200],
  [`GET ${Q}/:id/body`, "read", 404],
  [`GET ${Q}/blobs/:blob`, "read", 404],
  [`PUT ${Q}/:ids`, "manageAndPost", 200, { body: "hello" }],
  [`DELETE ${Q}/:ids`, "consume", 200],
  [`POST ${Q}/reservations`, "consume", 200],
  [`GET ${Q}/reservations`, "consume", 200],
  [`DELETE ${Q}/reservations`, "consume", 200, { query: "request_id=none" }],
  [`POST ${Q}/ack`, "consume", 200, settling],
  [`POST ${Q}/touch`, "consume", 200, settling],
  [`POST ${Q}/release`, "consume", 200, settling],
  [`GET ${Q}/:id/status`, "read", 404],
  [`GET ${Q}/work`, "read", 200, { query: "state=ready" }],
  [`POST ${Q}/promote`, "consume", 200, { json: { ids: [] } }],
  [`POST ${Q}/redrive`, "manageAndRead", 200],
  [`GET ${Q}/groups`, "manage", 200],
  [`GET ${Q}/groups/:group`, "manage", 200],
  [`PUT ${Q}/groups/:group`, "manage", 200],
  [`DELETE ${Q}/groups/:group`, "manage", 400],
  [`GET ${Q}/schedules`, "manage", 200],
  [`GET ${Q}/schedules/:schedule`, "manageAndRead", 404],
  [`PUT ${Q}/schedules/:schedule`, "manageAndPost", 200, { json: { cron: "@yearly", message: { body: "hello" } } }],
  [`DELETE ${Q}/schedules/:schedule`, "manage", 404],
  [`GET ${Q}/subscribers`, "manageAndRead", 200],
  [`PUT ${Q}/subscribers`, "manageAndRead", 200, noSubscribers],
  [`POST ${Q}/subscribers`, "manageAndRead", 200, noSubscribers],
  [`DELETE ${Q}/subscribers`, "manageAndRead", 200],
  [`GET ${Q}/subscribers/:subscriber`, "manageAndRead", 404],
  [`PUT ${Q}/subscribers/:subscriber`, "manageAndRead", 400, { json: { url: "none" } }],
  [`DELETE ${Q}/subscribers/:subscriber`, "manageAndRead", 404],
  [`GET ${Q}/:id/subscribers`, "manageAndRead", 404],
  [`GET /auth${APP}/rights`, "list", 200],
  [`POST /auth${APP}/tokens`, "mint", 201, { json: { email: ADA } }],

  [`GET ${IRON}`, "list", 200],
  [`PUT ${IQ}`, "manage", 200],
  [`GET ${IQ}`, "manageOrConsume", 200],
  [`PATCH ${IQ}`, "manage", 200],
  [`DELETE ${IQ}`, "manage", 200],
  [`ALL ${IQ}/alerts{/:alert}`, "manage", 400],
  [`POST ${IQ}/messages`, "post", 201, { json: { messages: [{ body: "hello" }] } }],
  [`POST ${IQ}/webhook`, "post", 201, { body: "hello" }],
  [`GET ${IQ}/messages`, "read", 200],
  [`DELETE ${IQ}/messages`, "manage", 200, { json: {} }],
  [`DELETE ${IQ}/messages`, "consume", 200, { json: { ids: [] } }],
  [`POST ${IQ}/reservations`, "consume", 200],
  [`GET ${IQ}/messages/:id`, "read", 404],
  [`DELETE ${IQ}/messages/:id`, "consume", 404],
  [`POST ${IQ}/messages/:id/touch`, "consume", 404, byReservation],
  [`POST ${IQ}/messages/:id/release`, "consume", 404, byReservation],
  [`POST ${IQ}/subscribers`, "manageAndRead", 400, subscriber],
  [`PUT ${IQ}/subscribers`, "manageAndRead", 400, subscriber],
  [`DELETE ${IQ}/subscribers`, "manageAndRead", 400, subscriber],
  [`GET ${IQ}/messages/:id/subscribers`, "manageAndRead", 404],
  [`DELETE ${IQ}/messages/:id/subscribers/:subscriber`, "manageOrConsume", 404],
  ["ALL /3{/*rest}", "anyone", 404],

  ["GET /__heartbeat__", "anyone", 200],
  ["GET /healthz", "anyone", 200],
  ["GET /readyz", "anyone", 200],
  ["GET /openapi.json", "anyone", 200],
];

/** The console's files are the same for everyone, and are served only once they are built. */
const isConsole = (route: string): boolean => /^GET \/(console.*)?$/.test(route);

const suite = serverForSuite(sqlite);
const secrets = new Map<Who, string>();
let partner: Api;

beforeAll(async () => {
  const { api, server } = suite;
  partner = await server.newApplication();
  for (const [{ application }, keys] of [
    [api, KEYS],
    [partner, PARTNER_KEYS],
  ] as const) {
    for (const [who, scope] of Object.entries(keys) as [Who, Scope][])
      secrets.set(who, (await server.core.applications.createKey(application, scope)).key);
  }
  secrets.set("strangerKey", (await server.newApplication()).key);
  for (const who of namesOf(TOKENS)) {
    const [minter, json] = TOKENS[who];
    const minted = await api
      .as(`Bearer ${secrets.get(minter)}`)
      .ok("POST", `/auth/v1/${api.application}/tokens`, { json });
    secrets.set(who, minted.token);
  }
});

async function createAfresh(queue: QueueKind): Promise<void> {
  const others = [`app:${partner.application}`, `bid:${ADA}`, "sub:42"];
  const settings = {
    own: {},
    public: { type: "public" },
    shared: { principles: [`app:${suite.api.application}`, ...others] },
    theirs: { principles: others },
  };
  await suite.api.call("DELETE", queue);
  await suite.api.createQueue({ queue_name: queue, ...settings[queue] });
}

const isIronMq = (route: string): boolean => route.includes(" /3");

async function statusOf([route, , , given = {}]: Row, who: Who, queue: QueueKind): Promise<number> {
  const [method = "", pattern = ""] = route
    .replace("ALL", "POST")
    .replace(/\{.*\}/, "")
    .split(" ");
  const values: Record<string, string> = {
    application: suite.api.application,
    queue,
    id: ID,
    ids: ID,
    group: "default",
  };
  const path = pattern.replace(/:(\w+)/g, (_, name) => values[name] ?? "none");
  const { query = "", ...call } = typeof given === "function" ? given(queue) : given;
  const scheme = isIronMq(route) && !(who in TOKENS) ? "OAuth" : "Bearer";
  const caller = suite.api.as(who === "nobody" ? undefined : `${scheme} ${secrets.get(who)}`);
  const response = await caller.fetch(method, `${path}?${query}`, call);
  await (response.headers.get("content-type") === "text/event-stream" ? response.body?.cancel() : response.text());
  return response.status;
}

test("every route has a row, and every row a route", () => {
  const served = createApp({} as Services, 1)
    .middleware.flatMap((middleware) =>
      "router" in middleware ? (middleware.router as Router<State, Services>).stack : [],
    )
    .flatMap(({ methods, path }) =>
      (methods.includes("OPTIONS") ? ["ALL"] : methods.filter((method) => method !== "HEAD")).map(
        (method) => `${method} ${path}`,
      ),
    );
  expect([...new Set(ROWS.map(([route]) => route))].sort()).toEqual(served.filter((route) => !isConsole(route)).sort());
});

test.each(ROWS.map((row) => [row[0], row[1], row] as const))("%s admits: %s", async (route, need, row) => {
  const wrong: string[] = [];
  const namesQueue = route.includes(":queue") || typeof row[3] === "function";
  for (const queue of namesQueue ? QUEUES : QUEUES.slice(0, 1)) {
    await createAfresh(queue);
    for (const who of EVERYONE) {
      // IronMQ's API knows no tokens.
      const expected = ADMITTED[need][queue].includes(isIronMq(route) && who in TOKENS ? "nobody" : who) ? row[2] : 403;
      const status = await statusOf(row, who, queue);
      if (status !== expected) wrong.push(`${who} on ${queue}: ${status}, not ${expected}`);
      if (status === 200 && /^DELETE .*:queue$/.test(route)) await createAfresh(queue);
    }
  }
  expect(wrong).toEqual([]);
});
