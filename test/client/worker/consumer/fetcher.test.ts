import { expect, test } from "vitest";
import { Fetcher } from "../../../../src/client/worker/consumer/fetcher.ts";
import {
  type ConsumerSettings,
  type Delivery,
  type ReserveRequest,
  Step,
} from "../../../../src/client/worker/consumer/protocol.ts";

const settings = { goal: "run", queues: [{ servers: 1 }], random: () => 0.5 } as unknown as ConsumerSettings;

/** How many jobs a worker asks for each time, from a queue that has these many ready, while it holds `held`. */
function askedOf(ready: number[], held: number, workKey?: string): number[] {
  const fetcher = new Fetcher(0, settings);
  return ready.map((count, now) => {
    const step = new Step(now);
    fetcher.advance(step, 1000, true);
    const [{ request }] = step.commands as [{ type: "send"; request: ReserveRequest }];
    const deliveries = Array(Math.min(count, request.count)).fill({ message: { workKey } } as Delivery);
    fetcher.answered(request, { deliveries }, held);
    return request.count;
  });
}

const BACKLOG = [8, 8, 8, 8];

test("the prefetch doubles with a backlog, and starts again once that has run out", () => {
  expect(askedOf([...BACKLOG, 0, 8, 8], 800)).toEqual([1, 2, 4, 8, 16, 1, 2]);
});

test.each([
  [800, 400],
  [30, 30],
  [0, 2],
])("a worker that holds %i keys, and finds no other free, then asks for %i", (held, asked) => {
  // After an empty answer it waits for one job.
  expect(askedOf([...BACKLOG, 0, 0, 8, 8], held, "key").slice(-3)).toEqual([1, 1, asked]);
});

test("the jobs of a short answer count as held", () => {
  expect(askedOf([...BACKLOG, 2, 8], 598, "key").at(-1)).toBe(300);
});
