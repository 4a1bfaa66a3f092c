import fc from "fast-check";
import { expect, test } from "vitest";
import { ENTRIES, type EntryTree, type EntrySearch as Search } from "../../../../src/core/work/ledger/entries.ts";
import { type Entry, nextChangeOf } from "../../../../src/core/work/ledger/entry.ts";
import { emptyTree } from "../../../../src/core/work/ledger/nodes.ts";
import { StalePage, Tree } from "../../../../src/core/work/ledger/tree.ts";

/** Enough keys for a tree of three levels. */
const KEYS = 40_000;
const keyAt = (index: number) => index.toString(16).padStart(8, "0");
const entryAt = (index: number, state: Entry["state"], until = 0): Entry => ({
  key: keyAt(index),
  state,
  until,
  expiresAt: 1000 + (index % 1000),
  size: 1,
  count: 0,
});

/** A tree as a ledger keeps it: text, with each commit applied whole. */
class StoredTree {
  root = JSON.stringify(emptyTree());
  readonly pages = new Map<number, string>();
  reads = 0;
  private version = 0;

  open(): EntryTree {
    return new Tree(ENTRIES, JSON.parse(this.root), async (page) => {
      this.reads++;
      return this.pages.get(page);
    });
  }

  commit(tree: EntryTree): void {
    const { root, pages } = tree.flush(++this.version);
    this.root = JSON.stringify(root);
    for (const [page, text] of pages) {
      if (text === undefined) this.pages.delete(page);
      else this.pages.set(page, text);
    }
  }

  async fill(count: number, state: Entry["state"]): Promise<this> {
    const tree = this.open();
    for (let index = 0; index < count; index++) await tree.replace(keyAt(index), entryAt(index, state, 500));
    this.commit(tree);
    return this;
  }
}

const everything: Search = { limit: KEYS, mayMatch: () => true, matches: () => true };
const ready: Search = { limit: 300, mayMatch: (it) => it.ready > 0, matches: (it) => it.state === "ready" };
const due = (now: number): Search => ({
  limit: 300,
  mayMatch: (it) => it.nextChange <= now,
  matches: (it) => nextChangeOf(it) <= now,
});

const edit = fc.record({
  from: fc.nat(KEYS),
  count: fc.constantFrom(1, 10, 300, 3000, KEYS / 2),
  stride: fc.constantFrom(1, 1, 7),
  state: fc.constantFrom(undefined, undefined, ...(["ready", "reserved", "delayed", "dying"] as const)),
  until: fc.nat(2000),
  probe: fc.nat(KEYS),
  commits: fc.boolean(),
});

test("the tree agrees with a map through random edits and commits, and leaves no page behind", async () => {
  const property = fc.asyncProperty(fc.array(edit, { minLength: 4, maxLength: 12 }), async (edits) => {
    const stored = new StoredTree();
    const model = new Map<string, Entry>();
    let tree = stored.open();

    for (const { from, count, stride, state, until, probe, commits } of edits) {
      for (let step = 0; step < count; step++) {
        const index = (from + step * stride) % KEYS;
        const [key, entry] = [keyAt(index), state && entryAt(index, state, until)];
        const previous = await tree.replace(key, entry);
        if (previous?.until !== model.get(key)?.until) expect(previous).toEqual(model.get(key));
        if (entry) model.set(key, entry);
        else model.delete(key);
      }
      const sorted = [...model.keys()].sort().map((key) => model.get(key) as Entry);
      if (commits) {
        stored.commit(tree);
        tree = stored.open();
        expect(tree.summary.nextChange).toBe(sorted.reduce((least, it) => Math.min(least, nextChangeOf(it)), Infinity));
      }

      expect(await tree.get(keyAt(probe))).toEqual(model.get(keyAt(probe)));
      const [fromKey, throughKey] = [keyAt(probe), keyAt(probe + 5000)];
      for (const search of [ready, due(until)]) {
        const matching = sorted.filter(search.matches);
        const inRange = matching.filter(({ key }) => key >= fromKey && key <= throughKey);
        expect(await tree.find(search)).toEqual(matching.slice(0, search.limit));
        expect(await tree.find({ ...search, fromKey, throughKey })).toEqual(inRange.slice(0, search.limit));
      }
    }

    stored.commit(tree);
    tree = stored.open();
    stored.reads = 0;
    const all = await tree.find(everything);
    expect(all.map(({ key }) => key).join()).toBe([...model.keys()].sort().join());
    expect(stored.reads + (JSON.parse(stored.root).freeLists?.length ?? 0)).toBe(stored.pages.size);
    for (const { key } of all) await tree.replace(key, undefined);
    stored.commit(tree);
    expect([stored.pages.size, JSON.parse(stored.root)]).toEqual([0, emptyTree()]);
  });
  await fc.assert(property, { seed: 5, numRuns: 20 });
});

test("a search reads only the pages on the way to its matches", async () => {
  const stored = await new StoredTree().fill(KEYS, "delayed");
  expect(await stored.open().find(ready)).toEqual([]);
  expect(await stored.open().find(due(499))).toEqual([]);
  expect(stored.reads).toBe(0);

  const tree = stored.open();
  await tree.replace(keyAt(23_456), entryAt(23_456, "ready"));
  stored.commit(tree);
  stored.reads = 0;
  expect(await stored.open().find(ready)).toEqual([entryAt(23_456, "ready")]);
  expect(stored.reads).toBe(2);
});

test("pages that are preloaded are read once, and a peek reads none", async () => {
  const stored = await new StoredTree().fill(1000, "delayed");
  const tree = stored.open();
  const keys = [0, 1, 999].map(keyAt);
  expect([tree.peek(keyAt(0)), stored.reads]).toEqual([undefined, 0]);
  await tree.preload(keys);
  expect([keys.map((key) => tree.peek(key)?.key), stored.reads]).toEqual([keys, 2]);
});

test("a reader whose root another writer has overtaken is told so", async () => {
  const stored = await new StoredTree().fill(1000, "delayed");
  const [reader, writer] = [stored.open(), stored.open()];
  await writer.replace(keyAt(500), undefined);
  stored.commit(writer);
  await expect(reader.get(keyAt(500))).rejects.toThrow(StalePage);
});

test("a leaf that lists alike entries in full is read whole", async () => {
  const entries = [0, 1000, 2000].map((index) => entryAt(index, "reserved"));
  const stored = new StoredTree();
  stored.root = JSON.stringify({ ...emptyTree(), top: { entries } });
  expect(await stored.open().find(everything)).toEqual(entries);
});

test.each([3, 600])("%i alike entries are not stored where a reader could take them for fewer", async (count) => {
  const entries = Array.from({ length: count }, (_, index) => ({ ...entryAt(0, "reserved"), key: keyAt(index) }));
  const stored = new StoredTree();
  const tree = stored.open();
  for (const entry of entries) await tree.replace(entry.key, entry);
  stored.commit(tree);
  const text = [stored.root, ...stored.pages.values()].join();
  expect(text).toContain('"followers"');
  expect(text).not.toContain('"entries"');
  expect(await stored.open().find(everything)).toEqual(entries);
});

test("page numbers follow a tree's greatest size, however often it has grown and shrunk", async () => {
  const [lasting, burst] = [1000, 80_000];
  const stored = await new StoredTree().fill(lasting, "delayed");
  const lastPages: number[] = [];
  for (let round = 0; round < 2; round++) {
    for (const grows of [true, false]) {
      for (let from = lasting; from < lasting + burst; from += 2000) {
        const tree = stored.open();
        for (let at = from; at < from + 2000; at++)
          await tree.replace(keyAt(at), grows ? entryAt(at, "ready") : undefined);
        stored.commit(tree);
      }
      const found = await stored.open().find({ ...everything, limit: Number.POSITIVE_INFINITY });
      expect(found).toHaveLength(grows ? lasting + burst : lasting);
    }
    lastPages.push(JSON.parse(stored.root).lastPage);
  }
  expect(JSON.parse(stored.root).freeLists).not.toBeUndefined();
  // The lists of free pages take a few themselves.
  expect(lastPages[1]).toBeLessThanOrEqual(lastPages[0] + 3);

  const tree = stored.open();
  for (let at = 0; at < lasting; at++) await tree.remove(keyAt(at));
  stored.commit(tree);
  expect(stored.pages.size).toBe(0);
});

test("clearing deletes every page", async () => {
  const stored = await new StoredTree().fill(1000, "ready");
  const tree = stored.open();
  tree.clear();
  stored.commit(tree);
  expect([stored.pages.size, await stored.open().find(everything)]).toEqual([0, []]);
});
