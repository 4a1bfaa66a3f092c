import { chunks, chunksByWeight, itemAt } from "../../../support/collections.ts";
import {
  type Branch,
  branchesWithin,
  branchFor,
  byRank,
  emptyTree,
  indexAfter,
  isWithin,
  type Keyed,
  type Node,
  type Ranked,
  type RankedSearch,
  ranked,
  type Search,
  type StoredNode,
  type TreeFormat,
  type TreeRoot,
} from "./nodes.ts";
import { PageNumbers } from "./page-numbers.ts";
import { PageFault, paging } from "./paging.ts";

const NODE_BRANCHES = 64;
const MAX_PRELOADED = 64;

/** A page is not the one that its parent refers to: another writer has committed since the root was read. */
export class StalePage extends Error {}

export type PageReader = (page: number) => Promise<string | undefined>;

export interface ParsedPage {
  stamp: number;
  bytes: number;
  node: unknown;
}

/** A tree's pages as a flush left them, which its next copy can take over. They cannot be shared. */
export type ParsedPages = Map<number, ParsedPage>;

/** Where a key is, or would go. */
interface Spot<Item> {
  key: string;
  /** The pages on the way to it. */
  path: number[];
  leaf: Item[];
  index: number;
  item: Item | undefined;
}

function evenChunks<Item>(items: readonly Item[], most: number): Item[][] {
  return chunks(items, Math.ceil(items.length / Math.ceil(items.length / most)));
}

/**
 * A B-tree over some of a ledger's pages. Each branch summarises what is below it, so finding what is ready or due
 * takes a few reads by key however many items there are, and never scans what a store has deleted.
 * A small tree lives wholly in the ledger's root. Changes stay in memory until `flush`, which ends the tree's use.
 */
export class Tree<Item extends Keyed, Summary> {
  private readonly loaded = new Map<number, Node<Item, Summary>>();
  private readonly dirty = new Set<number>();
  private readonly writes = new Map<number, Node<Item, Summary> | undefined>();
  private loadedBytes = 0;
  /** A key is mostly looked up, and then changed. */
  private lastSpot: Spot<Item> | undefined;
  private top: Node<Item, Summary>;
  private numbers: PageNumbers;
  /** About how much a flush would write. */
  dirtyBytes = 0;

  constructor(
    private readonly format: TreeFormat<Item, Summary>,
    root: TreeRoot,
    private readonly readPage: PageReader,
    private readonly parsed: ParsedPages = new Map(),
  ) {
    this.top = this.unpack(root.top);
    this.numbers = new PageNumbers(root);
  }

  get(key: string): Promise<Item | undefined> {
    return paging(() => this.getNow(key));
  }

  /** Sets or removes the item under a key, and returns the one that was there. */
  replace(key: string, item: Item | undefined): Promise<Item | undefined> {
    return paging(() => this.replaceNow(key, item));
  }

  /** This and `replaceNow` are for use inside `paging`. */
  getNow(key: string): Item | undefined {
    return this.spotOf(key).item;
  }

  replaceNow(key: string, item: Item | undefined): Item | undefined {
    const spot = this.spotOf(key);
    const { path, leaf, index, item: previous } = spot;
    if (!previous && !item) return undefined;
    const list = this.numbers.nextList;
    if (list) throw new PageFault(() => this.reclaim(list));
    for (const page of path) this.markDirty(page);
    if (item) this.dirtyBytes += this.format.extraBytesOf?.(item) ?? 0;
    if (previous && item) leaf[index] = item;
    else if (item) leaf.splice(index, 0, item);
    else leaf.splice(index, 1);
    spot.item = item;
    return previous;
  }

  remove(key: string): Promise<Item | undefined> {
    return this.replace(key, undefined);
  }

  /** Reads together the next page on the way to each of some keys, where a step would wait for one after another. */
  async preload(keys: readonly string[]): Promise<void> {
    const missing = new Set(keys.map((key) => this.firstMissing(key)).filter((branch) => branch !== undefined));
    const loads = [...missing].slice(0, MAX_PRELOADED).map((branch) => this.childOf(branch));
    // A read that outlived a failure would take memory that no one frees.
    await Promise.allSettled(loads);
    await Promise.all(loads);
  }

  /** Undefined also if its page is not at hand. */
  peek(key: string): Item | undefined {
    return this.firstMissing(key) ? undefined : this.getNow(key);
  }

  /** The first matching items, in key order. */
  async find(search: Search<Item, Summary>): Promise<Item[]> {
    const { limit, maxBytes = Number.POSITIVE_INFINITY } = search;
    const mostLoaded = this.loadedBytes + maxBytes;
    const found: Item[] = [];
    const visit = async (node: Node<Item, Summary>): Promise<void> => {
      if ("entries" in node) {
        for (const item of node.entries) {
          if (found.length >= limit) return;
          if (search.matches(item) && isWithin(item, search)) found.push(item);
        }
        return;
      }
      for (const branch of branchesWithin(node.branches, search)) {
        if (found.length >= limit || (found.length > 0 && this.loadedBytes > mostLoaded)) return;
        // A changed subtree's summary is out of date until the flush.
        if (this.dirty.has(branch.page) || search.mayMatch(branch)) await visit(await this.childOf(branch));
      }
    };
    await visit(this.top);
    return found;
  }

  /** The items of lowest rank, in that order. It looks in a subtree only if that could improve on what it has. */
  async lowest(search: RankedSearch<Item, Summary>): Promise<Item[]> {
    const { limit, maxBytes = Number.POSITIVE_INFINITY } = search;
    const mostLoaded = this.loadedBytes + maxBytes;
    let best: Ranked<Item>[] = [];
    const visit = async (node: Node<Item, Summary>): Promise<void> => {
      if ("entries" in node) {
        const candidates = ranked(node.entries, (item) => (isWithin(item, search) ? search.rankOf(item) : undefined));
        best = [...best, ...candidates].sort(byRank).slice(0, limit);
        return;
      }
      const lowestIn = (branch: Branch<Summary>): number | undefined =>
        this.dirty.has(branch.page) ? Number.MIN_SAFE_INTEGER : search.lowestIn(branch);
      for (const [rank, branch] of ranked(branchesWithin(node.branches, search), lowestIn).sort(byRank)) {
        const worst = best[limit - 1];
        if ((worst && worst[0] <= rank) || (best.length > 0 && this.loadedBytes > mostLoaded)) return;
        await visit(await this.childOf(branch));
      }
    };
    await visit(this.top);
    return best.map(([, item]) => item);
  }

  clear(): void {
    for (let page = 1; page <= this.numbers.last; page++) this.writes.set(page, undefined);
    this.top = { entries: [] };
    this.numbers = new PageNumbers(emptyTree());
    this.lastSpot = undefined;
    this.loaded.clear();
    this.dirty.clear();
  }

  /** It is exact once the tree is flushed, or if it was not changed. So is `isEmpty`. */
  get summary(): Summary {
    return this.summarise(this.top);
  }

  /** Summaries that together cover the tree, and are exact at any time: what has changed is summarised afresh. */
  get currentSummaries(): Summary[] {
    const summariesOf = (node: Node<Item, Summary>): Summary[] => {
      if ("entries" in node) return [this.format.summarise(node.entries)];
      return node.branches.flatMap((branch) => {
        const child = this.changedChildOf(branch);
        return child ? summariesOf(child) : [branch];
      });
    };
    return summariesOf(this.top);
  }

  get isEmpty(): boolean {
    return "entries" in this.top && this.top.entries.length === 0;
  }

  /** Splits full nodes and drops empty ones. Returns the new root, and the pages to write or delete. */
  flush(stamp: number): { root: TreeRoot; pages: Map<number, string | undefined>; parsed: ParsedPages } {
    let nodes = this.repack(this.top, stamp);
    while (nodes.length > 1 || (nodes[0] && !this.mayBeTop(nodes[0]))) {
      nodes = evenChunks(this.place(nodes, stamp), NODE_BRANCHES).map((branches) => ({ branches }));
    }
    this.top = this.hoist(nodes[0] ?? { entries: [] });
    if ("entries" in this.top) {
      for (const page of this.numbers.listPages) this.writes.set(page, undefined);
      this.numbers = new PageNumbers(emptyTree());
    }
    this.dirty.clear();
    this.lastSpot = undefined;
    const { use, lists } = this.numbers.finish(stamp);
    const { parsed } = this;
    const pages = new Map<number, string | undefined>();
    for (const [page, node] of this.writes) {
      const text = node && JSON.stringify({ stamp, node: this.pack(node) });
      pages.set(page, text);
      if (text === undefined) parsed.delete(page);
      else parsed.set(page, { stamp, bytes: Buffer.byteLength(text), node });
    }
    for (const [page, free] of lists) pages.set(page, JSON.stringify({ stamp, free }));
    return { root: { top: this.pack(this.top), ...use }, pages, parsed };
  }

  private async reclaim({ page, stamp }: { page: number; stamp: number }): Promise<void> {
    const stored = JSON.parse((await this.readPage(page)) ?? "{}") as { stamp?: number; free: number[] };
    if (stored.stamp !== stamp) throw new StalePage();
    // Another change may have got here first.
    if (this.numbers.nextList?.page !== page) return;
    this.numbers.refill(stored.free);
    this.free(page);
  }

  private spotOf(key: string): Spot<Item> {
    if (this.lastSpot?.key === key) return this.lastSpot;
    const path: number[] = [];
    let node = this.top;
    while ("branches" in node) {
      const branch = branchFor(node.branches, key);
      path.push(branch.page);
      node = this.atHand(branch) ?? this.fault(branch);
    }
    const end = indexAfter(node.entries, key);
    const item = end > 0 && node.entries[end - 1]?.key === key ? node.entries[end - 1] : undefined;
    this.lastSpot = { key, path, leaf: node.entries, index: item ? end - 1 : end, item };
    return this.lastSpot;
  }

  private firstMissing(key: string): Branch<Summary> | undefined {
    for (let node = this.top; "branches" in node; ) {
      const branch = branchFor(node.branches, key);
      const child = this.atHand(branch);
      if (!child) return branch;
      node = child;
    }
    return undefined;
  }

  private fault(branch: Branch<Summary>): never {
    throw new PageFault(() => this.childOf(branch));
  }

  private markDirty(page: number): void {
    if (this.dirty.has(page)) return;
    this.dirty.add(page);
    this.dirtyBytes += this.parsed.get(page)?.bytes ?? 0;
  }

  private async childOf(branch: Branch<Summary>): Promise<Node<Item, Summary>> {
    const { page, stamp } = branch;
    return this.atHand(branch) ?? this.adopt(page, await this.parse(page, stamp));
  }

  /** A page that this copy has loaded, or can take over from the one before. */
  private atHand({ page, stamp }: Branch<Summary>): Node<Item, Summary> | undefined {
    const loaded = this.loaded.get(page);
    if (loaded) return loaded;
    const inherited = this.parsed.get(page);
    return inherited?.stamp === stamp ? this.adopt(page, inherited) : undefined;
  }

  private adopt(page: number, parsed: ParsedPage): Node<Item, Summary> {
    const node = parsed.node as Node<Item, Summary>;
    this.loaded.set(page, node);
    this.parsed.set(page, parsed);
    this.loadedBytes += parsed.bytes;
    return node;
  }

  private changedChildOf({ page }: Branch<Summary>): Node<Item, Summary> | undefined {
    return this.dirty.has(page) ? this.loaded.get(page) : undefined;
  }

  /** The root is read and written by every commit, whatever it changes. */
  private mayBeTop(node: Node<Item, Summary>): boolean {
    return this.format.leafBytes === undefined || "branches" in node;
  }

  private async parse(page: number, stamp: number): Promise<ParsedPage> {
    const text = (await this.readPage(page)) ?? "{}";
    const stored = JSON.parse(text) as { stamp?: number; node: StoredNode };
    if (stored.stamp !== stamp) throw new StalePage();
    return { stamp, bytes: Buffer.byteLength(text), node: this.unpack(stored.node) };
  }

  private pack(node: Node<Item, Summary>): StoredNode {
    if ("branches" in node) return node;
    const packed = this.format.packing?.pack(node.entries);
    return packed ? { packed } : node;
  }

  private unpack(node: StoredNode): Node<Item, Summary> {
    return ("packed" in node ? { entries: this.format.packing?.unpack(node.packed) } : node) as Node<Item, Summary>;
  }

  private summarise(node: Node<Item, Summary>): Summary {
    return "entries" in node ? this.format.summarise(node.entries) : this.format.combine(node.branches);
  }

  private repack(node: Node<Item, Summary>, stamp: number): Node<Item, Summary>[] {
    if ("entries" in node) return this.leavesOf(node.entries).map((entries) => ({ entries }));
    const branches = node.branches.flatMap((branch) => {
      const child = this.changedChildOf(branch);
      if (!child) return [branch];
      const replacements = this.repack(child, stamp);
      this.free(branch.page);
      return this.place(replacements, stamp);
    });
    return evenChunks(branches, NODE_BRANCHES).map((run) => ({ branches: run }));
  }

  private leavesOf(items: readonly Item[]): Item[][] {
    const { leafItems, leafBytes, extraBytesOf = () => 0 } = this.format;
    const leaves = evenChunks(items, leafItems);
    return leafBytes === undefined ? leaves : leaves.flatMap((leaf) => chunksByWeight(leaf, leafBytes, extraBytesOf));
  }

  private place(nodes: readonly Node<Item, Summary>[], stamp: number): Branch<Summary>[] {
    return nodes.map((node) => {
      const page = this.numbers.take();
      this.writes.set(page, node);
      const firstKey = "entries" in node ? itemAt(node.entries, 0).key : itemAt(node.branches, 0).firstKey;
      return { firstKey, page, stamp, ...this.summarise(node) };
    });
  }

  private free(page: number): void {
    this.writes.set(page, undefined);
    this.numbers.free(page);
  }

  /** Replaces a top that has only one child with that child, where it is at hand. */
  private hoist(top: Node<Item, Summary>): Node<Item, Summary> {
    if ("entries" in top || top.branches.length > 1) return top;
    const { page } = itemAt(top.branches, 0);
    const child = this.writes.get(page) ?? this.loaded.get(page);
    if (!child || !this.mayBeTop(child)) return top;
    this.free(page);
    return this.hoist(child);
  }
}
