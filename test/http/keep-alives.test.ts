import { PassThrough } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { KeepAlives } from "../../src/http/keep-alives.ts";
import { Listener } from "../helpers/listener.ts";
import { serverForTest } from "../helpers/server.ts";

test("each stream gets a keep-alive every 20 seconds from when it came, and the last to go takes the timer", () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const keepAlives = new KeepAlives();
  const [early, late] = [new PassThrough(), new PassThrough()];
  const heardAfter = (seconds: number) => {
    vi.advanceTimersByTime(seconds * 1000);
    return [early, late].map((stream) => String(stream.read() ?? ""));
  };

  keepAlives.add(early);
  expect(heardAfter(7)).toEqual(["", ""]);
  keepAlives.add(late);
  expect(vi.getTimerCount()).toBe(1);
  expect(heardAfter(12)).toEqual(["", ""]);
  expect(heardAfter(1)).toEqual([":\n\n", ""]);
  expect(heardAfter(7)).toEqual(["", ":\n\n"]);
  keepAlives.delete(early);
  expect(heardAfter(40)).toEqual(["", ":\n\n:\n\n"]);
  keepAlives.delete(late);
  expect(vi.getTimerCount()).toBe(0);
});

test("a keep-alive never lands inside an event that is sent in pieces", async () => {
  const server = await serverForTest("memory");
  const api = await server.newApplication();
  const queue = await api.createQueue();
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => void vi.useRealTimers());
  const listener = await Listener.open(api, queue);
  onTestFinished(() => listener.close());
  const body = "x".repeat(600_000);

  // A whole period passes whenever the stream lets others go first.
  const { scheduler } = server.core;
  vi.spyOn(scheduler, "isDue", "get").mockReturnValue(true);
  vi.spyOn(scheduler, "turn").mockImplementation(async () => void vi.advanceTimersByTime(20_000));
  await api.post(queue, body);
  expect(await listener.bodies(1)).toEqual([body]);
  expect(listener.comments).not.toHaveLength(0);
});
