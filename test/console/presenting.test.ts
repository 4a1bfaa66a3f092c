import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { QueueStats } from "../../src/client/index.ts";
import { mentions, textOf } from "../../src/console/bodies.ts";
import { compactJson, formatDuration, indentJson } from "../../src/console/format.ts";
import { HISTORY_SECONDS, History } from "../../src/console/history.ts";
import { parseRoute, queueHref } from "../../src/console/routes.ts";
import { parseSearch, searchFor } from "../../src/console/search.ts";

test("durations keep their two largest units", () => {
  const durations = [null, 0.4, 59.9, 61, 3600, 3661, 90_061].map(formatDuration);
  expect(durations).toEqual(["–", "0s", "59s", "1m 1s", "1h", "1h 1m", "1d 1h"]);
});

test("JSON is indented as JSON.stringify would, but no value is rewritten", () => {
  const indents = fc.property(fc.array(fc.jsonValue()), (value) => {
    expect(indentJson(JSON.stringify(value))).toBe(JSON.stringify(value, null, 2));
    expect(compactJson(JSON.stringify(value, null, 2))).toBe(JSON.stringify(value));
  });
  fc.assert(indents, { seed: 9 });
  expect(indentJson('{"id":12345678901234567890,"id":1.0}')).toBe('{\n  "id": 12345678901234567890,\n  "id": 1.0\n}');
  expect(["{broken", "plain", "7"].map(indentJson)).toEqual([undefined, undefined, undefined]);
});

test("any name and search survive the address, and nonsense leads to the list", () => {
  const text = fc.string({ unit: "grapheme", minLength: 1 }).filter((name) => !/^\.\.?$/.test(name));
  const roundTrips = fc.property(text, text, (name, find) => {
    const { hash } = new URL(queueHref(name, "jobs", { state: "retrying", group: name, find }), "http://localhost");
    expect(parseRoute(hash)).toEqual({ page: "queue", name, tab: "jobs", state: "retrying", group: name, find });
  });
  fc.assert(roundTrips, { seed: 9 });
  for (const hash of ["", "#x", "#/queues/%", "#/queues/.."]) expect(parseRoute(hash).page).toBe("queues");
});

test("a search is an id, a condition or text, and quotes make it text", () => {
  const id = "e4f1a0c0a1b211ee8c900242ac120002";
  const kinds = (...typed: string[]) => typed.map((one) => parseSearch(one).kind);
  expect(kinds(id, `3:${id}`, "e4f1a0c0-a1b2-11ee-8c90-0242ac120002")).toEqual(["id", "id", "id"]);
  expect(kinds("order.items[0].sku=A 1", "größe=7")).toEqual(["condition", "condition"]);
  expect(kinds("card declined", "x = 1", "https://a.example/?b=c", '"to":"ada"')).toEqual(Array(4).fill("text"));
  expect(parseSearch('"a=1"')).toEqual({ kind: "text", value: "a=1" });
  for (const value of [id, "a=1", 'a="b"', 'say "hi"'])
    expect(parseSearch(searchFor(value))).toEqual({ kind: "text", value });
});

test("a search sees through JSON's escapes, and the dashes of an id", async () => {
  const job = { id: "e4f1a0c0a1b211ee8c900242ac120002", partition: 3, lastError: '{"name":"M\\u00dcller"}' };
  const found = ["müller", "\\u00dc", "3:E4F1A0C0-a1b2-11ee-8c90-0242ac120002", "muller"].map((words) =>
    mentions(job, words),
  );
  expect(await Promise.all(found)).toEqual([true, true, true, false]);
});

test("JSON that would take too many lines is left as it is", () => {
  expect(indentJson(JSON.stringify(Array(9000).fill(0)))).toBeDefined();
  expect(indentJson(`${"[".repeat(6000)}${"]".repeat(6000)}`)).toBeUndefined();
});

test("gzipped text is inflated only as far as is wanted, and anything else is binary", async () => {
  const zipped = (content: string | Uint8Array) => new Uint8Array(gzipSync(content));
  expect(await textOf(zipped("\uFEFFé"), 2)).toEqual({ text: "\uFEFFé", isCut: false });
  // The damage is at the end, which it must not come to.
  const long = zipped("a".repeat(30_000_000)).slice(0, -8);
  expect(await textOf(long, 3)).toEqual({ text: "aaa", isCut: true });
  for (const bytes of [zipped(Uint8Array.of(0xff)), zipped("cut short").slice(0, -9), Uint8Array.of(0xff)]) {
    expect(await textOf(bytes, 100)).toBeUndefined();
  }
});

test("rates come from the counters, and are unknown across a gap or a fall", () => {
  const history = new History();
  const ratesAt = (at: number, totalMessages: number, totalAcked: number) => {
    history.record({ size: 0, totalMessages, groups: [{ totalAcked }] } as QueueStats, at);
    return [history.samples.at(-1)?.postedPerSecond, history.samples.at(-1)?.ackedPerSecond];
  };
  expect(ratesAt(0, 100, 50)).toEqual([undefined, undefined]);
  expect(ratesAt(2, 120, 52)).toEqual([10, 1]);
  expect(ratesAt(10, 160, 0)).toEqual([5, undefined]);
  expect(ratesAt(100, 900, 900)).toEqual([undefined, undefined]);
  expect(ratesAt(102, 902, 900)).toEqual([1, 0]);
  ratesAt(101 + HISTORY_SECONDS, 902, 900);
  expect(history.samples).toHaveLength(2);
});
