import { IncomingMessage } from "node:http";
import { Socket } from "node:net";
import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { accountFor, UNIDENTIFIED } from "../../src/core/tenants/accounts.ts";
import { Refusals } from "../../src/http/refusals.ts";
import { oneTo } from "../../src/support/collections.ts";
import { Scheduler } from "../../src/support/scheduler.ts";
import { serverForTest } from "../helpers/server.ts";

test("an account's flood of refusals is delayed, up to a number, and no other account's are", async () => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const refusals = new Refusals(new Scheduler());
  const request = new IncomingMessage(new Socket());
  const sent: string[] = [];
  const refuse = (name: string) => refusals.pace(accountFor(name, "owner"), request).then(() => sent.push(name));

  const all = [...oneTo(3005).map(() => refuse("noisy")), refuse("quiet")];
  await nextTurn();
  expect(sent).toEqual([...Array(1005).fill("noisy"), "quiet"]);
  await Promise.all(all);
  expect(sent).toHaveLength(3006);
});

test("a 429 and a refusal of an unknown caller are paced, and an admitted caller's other errors are not", async () => {
  const pace = vi.spyOn(Refusals.prototype, "pace");
  onTestFinished(() => pace.mockRestore());
  const server = await serverForTest("memory");
  const api = await server.newApplication();
  const queue = await api.createQueue({ max_size: 1 });
  await api.post(queue, "fills it");

  const answers = [
    await api.call("GET", `${queue}?limit=none`),
    await api.call("POST", queue, { json: { messages: [{ body: "too many" }] } }),
    await api.as("Application wrong").call("GET", queue),
  ];
  expect(answers.map(({ status }) => status)).toEqual([400, 429, 401]);
  expect(pace.mock.calls.map(([account]) => account)).toEqual([accountFor(api.application, "owner"), UNIDENTIFIED]);
});
