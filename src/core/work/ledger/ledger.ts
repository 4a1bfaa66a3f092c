import type { MessageId } from "../../../model/ids.ts";
import type { Lane, MessageRef } from "../../../model/message.ts";
import type { LedgerChange, LedgerRoot } from "../../../store/store.ts";
import { sumOf } from "../../../support/collections.ts";
import { DebounceIndex } from "./debounce-index.ts";
import { counterOf, Entries, type EntryFilter, type EntrySearch } from "./entries.ts";
import { type Entry, keyOf, partitionOf } from "./entry.ts";
import type { KeyRecord } from "./key-list.ts";
import { busiestIn } from "./key-ranking.ts";
import { Outcomes } from "./outcomes.ts";
import { type Progress, parseRoot, type Root, rootText, startingAt } from "./root.ts";
import type { PageReader } from "./tree.ts";
import { type ParsedTrees, Trees } from "./trees.ts";
import { type KeyRules, WorkKeys } from "./work-keys.ts";

type Figures = Pick<
  Root,
  | "acked"
  | "lapsed"
  | "expired"
  | "debounced"
  | "cancelled"
  | "reservations"
  | "movesPutOffUntil"
  | "hasOwnLimits"
  | "isRewound"
  | "isPurging"
  | "hasKeys"
  | "lastPartition"
  | "rate"
>;

/**
 * A working copy of one group's progress through one queue: cursors that only move forward, and an entry for each
 * message behind them that is not finished. The copy is changed freely, then committed whole or thrown away.
 */
export class Ledger {
  readonly keys: WorkKeys;
  /** Once it is finished, the pages that it used. The copy that follows it can be given them. */
  parsed: ParsedTrees = {};
  /** The keys of the changed entries that someone may be following: those that keep a result, or have progress. */
  readonly followed = new Set<string>();
  hasChangedOutcomes = false;
  private readonly state: Root;
  private readonly trees: Trees;
  private readonly entries: Entries;
  private readonly debounces: DebounceIndex;
  private readonly finished: MessageRef[] = [];
  private changed = false;

  constructor(
    readonly stored: LedgerRoot,
    readPage: PageReader,
    keyRules: KeyRules,
    private readonly inherited: ParsedTrees = {},
  ) {
    this.state = parseRoot(stored.text);
    this.trees = new Trees(this.state, readPage, inherited);
    const { held, waiting, parked, keys, debounces } = this.trees;
    this.entries = new Entries(held, waiting, parked, (entry, change) => this.count(entry, change));
    this.keys = new WorkKeys(keys, this.entries, keyRules, this.state.lastTurn);
    this.debounces = new DebounceIndex(debounces);
  }

  get figures(): Readonly<Figures> {
    return this.state;
  }

  get reservedCount(): number {
    return sumOf(Object.values(this.state.partitions), (progress) => progress.reserved);
  }

  get delayedCount(): number {
    return sumOf(Object.values(this.state.partitions), (progress) => progress.delayed);
  }

  get retryingCount(): number {
    return this.entries.retryingCount;
  }

  get outcomes(): Outcomes {
    return new Outcomes(this.trees.outcomes, () => {
      this.hasChangedOutcomes = true;
      this.changed = true;
    });
  }

  /** About how much a commit would write. Entries that are far apart each cost a whole page. */
  get dirtyBytes(): number {
    return this.trees.dirtyBytes;
  }

  /** How many messages a commit would remove from their logs. */
  get removalCount(): number {
    return this.finished.length;
  }

  get nextChange(): number {
    return this.entries.nextChange;
  }

  get nextLapse(): number {
    return this.entries.nextLapse;
  }

  progressIn(partition: number): Readonly<Progress> {
    const { partitions, origin } = this.state;
    return partitions[partition] ?? startingAt(origin);
  }

  get(key: string): Promise<Entry | undefined> {
    return this.entries.run(() => this.entries.get(key));
  }

  find(search: EntrySearch): Promise<Entry[]> {
    return this.entries.find(search);
  }

  entriesAfter(key: string, throughKey: string | undefined, limit: number, filter?: EntryFilter): Promise<Entry[]> {
    return this.entries.after(key, throughKey, limit, filter);
  }

  busiestKeys(limit: number, maxBytes: number): Promise<KeyRecord[]> {
    return busiestIn(this.trees.keys, limit, maxBytes);
  }

  /** The latest entry with a debounce key, unless it has been reserved. */
  async latestDebounced(debounceKey: string): Promise<Entry | undefined> {
    const key = await this.entries.run(() => this.debounces.latest(debounceKey));
    return key === undefined ? undefined : this.get(key);
  }

  /** Enters a message that the cursor is only now passing, and so has no entry. */
  add(entry: Entry): Promise<void> {
    return this.entries.run(() => this.change(undefined, entry));
  }

  set(entry: Entry): Promise<void> {
    return this.entries.run(() => this.change(this.entries.get(entry.key), entry));
  }

  delete(key: string): Promise<void> {
    return this.entries.run(() => this.change(this.entries.get(key), undefined));
  }

  advance(partition: number, lane: Lane, position: MessageId): void {
    if (position > this.progressIn(partition)[lane]) this.changeProgress(partition)[lane] = position;
  }

  /** Notes messages that a cursor has passed, or that were deleted ahead of it. Less than 0 takes that back. */
  account(partition: number, count: number): void {
    const progress = this.changeProgress(partition);
    if (progress.accounted !== undefined) progress.accounted += count;
  }

  recordAudit(partition: number, audit: Pick<Progress, "accounted" | "storeExpired">): void {
    Object.assign(this.changeProgress(partition), audit);
  }

  record(figures: Partial<Figures>): void {
    Object.assign(this.state, figures);
    this.changed = true;
  }

  /** Has a message removed from its log along with the commit. */
  removeMessage(ref: MessageRef): void {
    this.finished.push(ref);
    this.changed = true;
  }

  /** Has the cursors pass over some messages until a time. A time that has come ends that. */
  withdraw(keys: readonly string[], until: number, now: number): void {
    const all = { ...this.state.withdrawn, ...Object.fromEntries(keys.map((key) => [key, until])) };
    const standing = Object.entries(all).filter(([, end]) => end > now);
    this.state.withdrawn = standing.length > 0 ? Object.fromEntries(standing) : undefined;
    this.changed = true;
  }

  isWithdrawn(message: MessageRef, now: number): boolean {
    return (this.state.withdrawn?.[keyOf(message)] ?? now) > now;
  }

  /** Forgets every entry, and puts the cursors at the given positions, or else at `origin`. */
  restart(origin: MessageId, positions: ReadonlyMap<number, MessageId>): void {
    this.trees.clear();
    this.state.isRewound = true;
    this.state.origin = origin;
    this.state.partitions = {};
    this.changed = true;
    for (const [partition, id] of positions)
      Object.assign(this.changeProgress(partition), { direct: id, deferred: id });
  }

  /** What there is to commit, if anything. The ledger may only be read afterwards. */
  finish(): LedgerChange | undefined {
    if (!this.changed) {
      if (this.dirtyBytes === 0) this.parsed = this.inherited;
      return undefined;
    }
    const basedOn = this.stored.version;
    const { roots, pages, parsed } = this.trees.flush(basedOn + 1);
    this.parsed = parsed;
    const lastTurn = roots.keys && this.keys.lastTurn;
    return { basedOn, root: rootText({ ...this.state, ...roots, lastTurn }), pages, finished: this.finished };
  }

  /** Every change to an entry comes through here, so no way for a message to end can leave its key taken. */
  private change(stored: Entry | undefined, entry: Entry | undefined): void {
    const latest = entry ?? stored;
    if (latest?.keepSeconds || latest?.progress) this.followed.add(latest.key);
    if (stored?.debounce || entry?.debounce) {
      this.state.hasKeys = true;
      this.debounces.change(stored, entry);
    }
    const workKey = stored?.workKey ?? entry?.workKey;
    if (workKey !== undefined) {
      this.state.hasKeys = true;
      this.keys.change(workKey, stored, entry);
    } else if (entry) this.entries.replace(stored, entry);
    else if (stored) this.entries.remove(stored);
  }

  private count(entry: Entry, change: number): void {
    const progress = this.changeProgress(partitionOf(entry.key));
    const counter = counterOf(entry);
    progress[counter] = (progress[counter] ?? 0) + change;
  }

  private changeProgress(partition: number): Progress {
    this.changed = true;
    this.state.partitions[partition] ??= { ...this.progressIn(partition) };
    return this.state.partitions[partition];
  }
}
