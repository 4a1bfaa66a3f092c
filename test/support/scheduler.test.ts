import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, test } from "vitest";
import { oneTo } from "../../src/support/collections.ts";
import { Scheduler, type Steps } from "../../src/support/scheduler.ts";

/** A scheduler whose clock moves only as work is done. */
function setUp() {
  const state = { now: 0, done: [] as string[] };
  const scheduler = new Scheduler(() => state.now);
  function* work(name: string, steps: number, stepMs: number): Steps<string> {
    for (const _ of oneTo(steps)) {
      state.now += stepMs;
      state.done.push(name);
      yield;
    }
    return name;
  }
  return { state, scheduler, work };
}

test("work that fits in a slice does not wait", () => {
  const { state, scheduler, work } = setUp();
  void scheduler.finish("a", work("a", 5, 1));
  expect(state.done).toHaveLength(5);
});

test("however many tasks there are, a turn of the event loop has one slice of them", async () => {
  const { state, scheduler, work } = setUp();
  let isOver = false;
  const tasks = oneTo(200).map((number) => scheduler.finish(`key ${number % 7}`, work("task", 5, 1)));
  void Promise.all(tasks).then(() => {
    isOver = true;
  });
  const turns = [state.now];
  while (!isOver) {
    const before = state.now;
    await nextTurn();
    turns.push(state.now - before);
  }
  expect(state.done).toHaveLength(1000);
  expect(Math.max(...turns)).toBe(8);
});

test("a newcomer goes before a key that has many tasks waiting, and those still finish", async () => {
  const { state, scheduler, work } = setUp();
  const heavy = oneTo(50).map(() => scheduler.finish("heavy", work("heavy", 2, 10)));
  for (const _ of oneTo(5)) await nextTurn();
  const before = state.done.length;
  await scheduler.finish("light", work("light", 1, 1));
  expect(state.done.slice(before)).toEqual(["light"]);
  await Promise.all(heavy);
  expect(state.done).toHaveLength(101);
});

test("heavy work stands back while I/O is expected, but not for ever", async () => {
  const { state, scheduler, work } = setUp();
  const heavy = scheduler.finish("heavy", work("heavy", 100, 10));
  while (state.now < 400) await nextTurn();
  const before = state.done.length;
  for (const _ of oneTo(120)) {
    scheduler.expectIo();
    state.now += 1;
    await nextTurn();
  }
  expect(state.done.length - before).toBeOneOf([2, 3]);
  await heavy;
});

test("a light key does not wait for the round of I/O to end, but a heavy one does", async () => {
  const { state, scheduler, work } = setUp();
  const backlog = scheduler.finish("backlog", work("backlog", 100, 10));
  await scheduler.finish("heavy", work("heavy", 30, 10));
  await nextTurn();
  const before = state.done.length;
  const heavy = scheduler.finish("heavy", work("heavy", 1, 1));
  const light = scheduler.finish("light", work("light", 3, 1));
  await Promise.race([light, nextTurn()]);
  expect(state.done.slice(before)).toEqual(["light", "light", "light"]);
  await Promise.all([backlog, heavy]);
});
