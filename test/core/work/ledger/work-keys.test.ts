import fc from "fast-check";
import { expect, test } from "vitest";
import { type Entry, readyEntry } from "../../../../src/core/work/ledger/entry.ts";
import { groupBy } from "../../../../src/support/collections.ts";
import { idAt, StoredLedger } from "./stored-ledger.ts";

const ALL = Number.POSITIVE_INFINITY;

const step = fc.record({
  action: fc.constantFrom(
    "post",
    "post",
    "reserve",
    "reserve",
    "ack",
    "release",
    "delay",
    "due",
    "kill",
    "delete",
    "limit",
  ),
  // Enough for every tree to have pages.
  count: fc.constantFrom(1, 2, 7, 400),
  keys: fc.constantFrom(1, 3, 500),
  stride: fc.constantFrom(1, 2, 5),
  limit: fc.constantFrom(1, 1, 2, 50),
  commits: fc.boolean(),
});
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

class Run extends StoredLedger {
  /** Until then, each key's messages must go strictly in order. */
  wasLimitRaised = false;
  private posted = 0;

  entries(): Promise<Entry[]> {
    return this.ledger.entriesAfter("", "g", ALL);
  }

  async apply({ action, count, keys, stride, limit }: Step): Promise<void> {
    const { ledger } = this;
    const some = async (...states: Entry["state"][]) =>
      (await this.entries()).filter(({ state }, at) => states.includes(state) && at % stride === 0).slice(0, count);
    const turn = async (from: Entry["state"], state: Entry["state"]) => {
      for (const entry of await some(from)) await ledger.set({ ...entry, state });
    };
    if (action === "post")
      for (let left = count; left > 0; left--) await this.post(keys, left % 5 === 0 && stride === 5);
    if (action === "reserve") await this.reserve(count);
    if (action === "ack") for (const { key } of await some("reserved", "dying")) await ledger.delete(key);
    if (action === "delete") for (const { key } of await some("ready", "delayed")) await ledger.delete(key);
    if (action === "release") await turn("reserved", "ready");
    if (action === "delay") await turn("reserved", "delayed");
    if (action === "due") await turn("delayed", "ready");
    if (action === "kill") await turn("reserved", "dying");
    if (action === "limit") this.keyRules.limit = limit;
    this.wasLimitRaised ||= this.keyRules.limit > 1;
  }

  /** Reserves as a worker's request does, and checks each message against all the others of its key. */
  async reserve(count: number): Promise<Entry[]> {
    const { ledger, keyRules } = this;
    for (let stalled = [""]; stalled.length > 0; ) {
      stalled = await ledger.keys.stalled(100, ALL);
      for (const workKey of stalled) await ledger.keys.resume(workKey);
    }
    const unfinished = (await this.entries()).filter(({ state }) => state !== "dying");
    const byKey = groupBy(
      unfinished.map((entry) => ({ ...entry })),
      ({ workKey }) => workKey,
    );
    const mayGo = (entries: Entry[]): Entry[] =>
      entries.filter(({ state }) => state === "reserved").length >= keyRules.limit
        ? []
        : (this.wasLimitRaised ? entries : entries.slice(0, 1)).filter(({ state }) => state === "ready");

    const taken: Entry[] = [];
    for (let lastTurn = 0; taken.length < count && ledger.progressIn(1).offered; ) {
      for (const { key } of await ledger.keys.upcoming(1, count - taken.length, ALL)) {
        const entry = await ledger.keys.confirmOffer(key);
        if (!entry) continue;
        const own = mayGo(byKey.get(entry.workKey) ?? []).find((it) => it.key === key);
        if (!own || (entry.place?.turn ?? 0) < lastTurn) expect.fail(`${JSON.stringify(entry)} was given too soon`);
        lastTurn = entry.place?.turn ?? 0;
        own.state = "reserved";
        await ledger.set({ ...entry, state: "reserved", since: 1 });
        taken.push(entry);
      }
    }
    // Once the limit has come back to 1, which delayed message is ahead of which depends on the past.
    const isExact = keyRules.limit > 1 || !this.wasLimitRaised;
    if (taken.length < count && isExact) expect([...byKey.values()].flatMap(mayGo)).toEqual([]);
    return taken;
  }

  private post(keys: number, isDelayed: boolean): Promise<void> {
    const message = { partition: 1, id: idAt(++this.posted), expiresAt: 9, size: 1 };
    const entry = readyEntry(message, `key ${(this.posted * 7) % keys}`);
    return this.ledger.add(isDelayed ? { ...entry, state: "delayed" } : entry);
  }
}

test("through any changes, keys keep their limit and order, none is stuck, and nothing is left behind", async () => {
  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 40 }), async (steps) => {
    const run = new Run();
    for (const each of steps) {
      await run.apply(each);
      if (each.commits) run.commit();
    }

    for (const entry of await run.entries()) {
      if (entry.state === "dying") await run.ledger.delete(entry.key);
      else await run.ledger.set({ ...entry, state: "ready" });
    }
    await run.apply({ ...(steps[0] as Step), action: "limit", limit: 200 });
    for (let held = await run.reserve(ALL); held.length > 0; held = await run.reserve(ALL)) {
      for (const { key } of held) await run.ledger.delete(key);
    }
    run.commit();
    expect([await run.entries(), run.pages.size]).toEqual([[], 0]);
    expect(run.root.text ?? "").not.toMatch(/"keys"|key \d|"(offered|parked|reserved|delayed)":[^0]/);
  });
  await fc.assert(property, { seed: 18, numRuns: 60 });
});
