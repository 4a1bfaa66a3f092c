import { expect, test } from "vitest";
import type { ReservedMessage } from "../../../../src/client/index.ts";
import { GATHER_SECONDS, Leases } from "../../../../src/client/worker/consumer/leases.ts";
import {
  type ConsumerSettings,
  type Lease,
  type ReserveRequest,
  Step,
  type TouchRequest,
} from "../../../../src/client/worker/consumer/protocol.ts";

const settings = {
  reservationSeconds: 3600,
  queues: [{ servers: 1 }],
  random: () => 0.5,
} as unknown as ConsumerSettings;

function start(leases: Leases, now: number): Lease {
  const delivery = {
    message: { reservationId: String(now) } as ReservedMessage,
    attempt: 1,
    isSuspect: false,
    lapses: 0,
  };
  return Object.assign(leases.hold(delivery, { sentAt: now, waitSeconds: 0 } as ReserveRequest, now), {
    state: "running",
  });
}

function advance(leases: Leases, now: number, expectsAcks = false) {
  const step = new Step(now);
  leases.advance(step, expectsAcks);
  const requests = step.commands.flatMap((command) =>
    command.type === "send" ? [command.request as TouchRequest] : [],
  );
  return { step, requests };
}

test("a running job is asked after often enough to be aborted within five seconds of its cancelling", () => {
  const leases = new Leases(0, settings, () => {});
  start(leases, 0);
  const sentAt: number[] = [];
  for (let now = 0; now < 10; now = advance(leases, now).step.wakeAt) {
    const { step, requests } = advance(leases, now);
    for (const request of requests) leases.answered(step, request, {});
    sentAt.push(...requests.map(() => now));
  }
  expect(sentAt).toEqual([3, 6, 9]);
});

test("a stream of quick jobs brings no such request", () => {
  const leases = new Leases(0, settings, () => {});
  const types = new Set<string>();
  for (let now = 1, earlier = start(leases, 0); now < 60; now++) {
    const next = start(leases, now);
    leases.settle(earlier, { outcome: "succeeded" });
    earlier = next;
    const { step, requests } = advance(leases, now);
    for (const request of requests) leases.answered(step, request, {});
    for (const { type } of requests) types.add(type);
  }
  expect([...types]).toEqual(["settle"]);
});

test("an ack waits briefly for those that are expected, and a release for none", () => {
  const leases = new Leases(0, settings, () => {});
  const [first, second, failed] = [start(leases, 0), start(leases, 0), start(leases, 0)];
  leases.settle(first, { outcome: "succeeded" });
  leases.settle(failed, { outcome: "retried", release: {} });
  const { step, requests } = advance(leases, 0, true);
  expect([requests, step.wakeAt]).toMatchObject([[{ leases: [failed] }], GATHER_SECONDS]);
  leases.settle(second, { outcome: "succeeded" });
  expect(advance(leases, GATHER_SECONDS / 2, true).requests).toEqual([]);
  expect(advance(leases, GATHER_SECONDS, true).requests).toMatchObject([{ leases: [first, second] }]);
});

test("one report of progress is in flight at a time, and one that fails is sent again", () => {
  const leases = new Leases(0, settings, () => {});
  const lease = start(leases, 0);
  const reportsAt = (now: number) => advance(leases, now).requests.filter(({ reports }) => reports);
  leases.report(lease, "1");
  const [first] = reportsAt(0) as [TouchRequest];
  leases.report(lease, "2");
  expect(reportsAt(1)).toEqual([]);
  leases.answered(new Step(1), first, {});
  const [second] = reportsAt(1) as [TouchRequest];
  leases.failed(new Step(2), second, { kind: "outage", maybeApplied: false, retryAfterSeconds: 0, error: undefined });
  expect([reportsAt(2), reportsAt(7)]).toMatchObject([[], [{ leases: [{ progress: "2" }] }]]);
});
