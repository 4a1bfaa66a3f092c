import { leastOf, sumOf } from "../../../support/collections.ts";
import { type Entry, isParked, isRetrying, nextChangeOf } from "./entry.ts";
import type { Search, TreeFormat } from "./nodes.ts";
import { packEntries, unpackEntries } from "./packing.ts";
import { paging } from "./paging.ts";
import type { Tree } from "./tree.ts";

/** The entries that are ready and have a key, delayed before any try, and retrying. It has no names, to keep roots small. */
type Rest = [keyed: number, untried: number, retrying: number];
export const REST = { keyed: 0, untried: 1, retrying: 2 } as const;

/** It is stored as JSON, so a field's name is part of the data format. */
export interface EntrySummary {
  /** Those that have no work key. This and the next are left out where entries are parked. */
  ready?: number;
  reserved?: number;
  /** Undefined if version 1 wrote any page below. */
  rest?: Rest | undefined;
  nextChange: number;
  firstTurn?: number | undefined;
}

export type EntryTree = Tree<Entry, EntrySummary>;
export type EntrySearch = Search<Entry, EntrySummary>;
export type EntryFilter = Pick<EntrySearch, "mayMatch" | "matches">;

const EVERY_ENTRY: EntryFilter = { mayMatch: () => true, matches: () => true };

/** What an entry counts as. One that is ready and has a work key is either `offered` or `parked`. */
export type Counter = "ready" | "offered" | "parked" | "reserved" | "delayed";

export function counterOf({ state, place }: Entry): Counter {
  if (state !== "ready") return state === "dying" ? "delayed" : state;
  if (!place) return "ready";
  return place.turn === undefined ? "parked" : "offered";
}

export const ENTRIES: TreeFormat<Entry, EntrySummary> = {
  leafItems: 256,
  summarise(entries) {
    const summary = { ready: 0, reserved: 0, nextChange: Number.POSITIVE_INFINITY };
    const rest: Rest = [0, 0, 0];
    for (const entry of entries) {
      const counter = counterOf(entry);
      if (counter === "ready" || counter === "reserved") summary[counter]++;
      else rest[counter !== "delayed" ? REST.keyed : isRetrying(entry) ? REST.retrying : REST.untried]++;
      summary.nextChange = Math.min(summary.nextChange, nextChangeOf(entry));
    }
    return { ...summary, rest, firstTurn: leastOf(entries, ({ place }) => place?.turn) };
  },
  combine: (summaries) => ({
    ready: sumOf(summaries, ({ ready = 0 }) => ready),
    reserved: sumOf(summaries, ({ reserved = 0 }) => reserved),
    rest: summaries.reduce<Rest | undefined>(
      (sum, { rest }) => sum && rest && [sum[0] + rest[0], sum[1] + rest[1], sum[2] + rest[2]],
      [0, 0, 0],
    ),
    nextChange: Math.min(...summaries.map(({ nextChange }) => nextChange)),
    firstTurn: leastOf(summaries, ({ firstTurn }) => firstTurn),
  }),
  packing: {
    pack(entries) {
      const packed = packEntries(entries);
      return packed.length < entries.length ? packed : undefined;
    },
    unpack: unpackEntries,
  },
  // Only these parts of an entry can be large.
  extraBytesOf: ({ error = "", progress = "" }) => (error.length + progress.length) * 3,
};

const withoutZeros = ({ rest, nextChange }: EntrySummary): EntrySummary => ({ rest, nextChange });

/** Keys that were posted in bursts are worked from far apart in this tree, so its pages are smaller. */
export const PARKED_ENTRIES: TreeFormat<Entry, EntrySummary> = {
  ...ENTRIES,
  leafItems: 128,
  summarise: (entries) => withoutZeros(ENTRIES.summarise(entries)),
  combine: (summaries) => withoutZeros(ENTRIES.combine(summaries)),
};

/**
 * A ledger's entries by message, in three trees. Reservations come and go fast, so they are kept apart from the many
 * entries that may be waiting. Those that are parked are apart again, so that no one else pays for a key's backlog.
 */
export class Entries {
  /** What the step that is under way has replaced. */
  private undo: [tree: EntryTree, key: string, previous: Entry | undefined][] = [];

  constructor(
    private readonly held: EntryTree,
    private readonly waiting: EntryTree,
    private readonly parked: EntryTree,
    private readonly count: (entry: Entry, change: 1 | -1) => void,
  ) {}

  get nextChange(): number {
    return Math.min(this.nextLapse, this.waiting.summary.nextChange, this.parked.summary.nextChange);
  }

  get nextLapse(): number {
    return this.held.summary.nextChange;
  }

  /** It leaves out the branches that have a page from version 1. */
  get retryingCount(): number {
    const parts = [...this.waiting.currentSummaries, ...this.parked.currentSummaries];
    return sumOf(parts, ({ rest }) => rest?.[REST.retrying] ?? 0);
  }

  /** Runs a step that uses `get`, `replace` and `remove`. If it stops for a page, what it has changed is put back. */
  run<Result>(step: () => Result): Promise<Result> {
    return paging(() => {
      this.undo = [];
      try {
        return step();
      } catch (error) {
        for (const [tree, key, previous] of this.undo.toReversed()) this.put(tree, key, previous);
        throw error;
      }
    });
  }

  get(key: string): Entry | undefined {
    return this.held.getNow(key) ?? this.getUnreserved(key);
  }

  getUnreserved(key: string): Entry | undefined {
    return this.waiting.getNow(key) ?? this.parked.getNow(key);
  }

  preloadParked(keys: readonly string[]): Promise<void> {
    return this.parked.preload(keys);
  }

  /** The first matching entries: the reserved ones, the waiting ones and the parked ones, each in key order. */
  async find(search: EntrySearch): Promise<Entry[]> {
    const found: Entry[] = [];
    for (const tree of [this.held, this.waiting, this.parked])
      found.push(...(await tree.find({ ...search, limit: search.limit - found.length })));
    return found;
  }

  /** The first entries after a key, from whichever tree, in key order. */
  async after(key: string, throughKey: string | undefined, limit: number, filter = EVERY_ENTRY): Promise<Entry[]> {
    const search: EntrySearch = {
      fromKey: key,
      throughKey,
      limit,
      mayMatch: filter.mayMatch,
      matches: (it) => it.key > key && filter.matches(it),
    };
    const found: Entry[] = [];
    for (const tree of [this.held, this.waiting, this.parked]) found.push(...(await tree.find(search)));
    return found.sort((a, b) => (a.key < b.key ? -1 : 1)).slice(0, limit);
  }

  /** The entries that have a turn, the soonest first. */
  offered(bounds: Omit<EntrySearch, "mayMatch" | "matches">): Promise<Entry[]> {
    return this.waiting.lowest({
      ...bounds,
      lowestIn: ({ firstTurn }) => firstTurn,
      rankOf: ({ place }) => place?.turn,
    });
  }

  /** `previous` must be the entry that is stored under the same key, if there is one. */
  replace(previous: Entry | undefined, entry: Entry): void {
    const tree = this.treeFor(entry);
    if (previous && this.treeFor(previous) !== tree) this.remove(previous);
    this.put(tree, entry.key, entry);
  }

  remove(entry: Entry): void {
    this.put(this.treeFor(entry), entry.key, undefined);
  }

  private put(tree: EntryTree, key: string, entry: Entry | undefined): void {
    const previous = tree.replaceNow(key, entry);
    this.undo.push([tree, key, previous]);
    if (previous) this.count(previous, -1);
    if (entry) this.count(entry, 1);
  }

  private treeFor(entry: Entry): EntryTree {
    if (entry.state === "reserved") return this.held;
    return isParked(entry) ? this.parked : this.waiting;
  }
}
