import type { Logger } from "pino";
import type { BlobRecord } from "../model/blob.ts";
import type { Clock } from "../model/clock.ts";
import type { MessageId } from "../model/ids.ts";
import type { Draft, Lane, LaneRef, Message, MessageRef, StoredMessage } from "../model/message.ts";
import type { Application, CatalogRecord, Key, Queue } from "../model/records.ts";

/**
 * Durable storage, and no rules. A write resolves only once it would survive a crash. A method that fails throws an
 * "unavailable" Failure if it surely stored nothing, and an "uncertain" one otherwise.
 */
export interface Store {
  /** Whether other servers may be using the same data. */
  readonly shared: boolean;
  /** Only in a store that can span several. */
  readonly datacenters?: Datacenters | undefined;
  readonly applications: Collection<Application>;
  readonly keys: Collection<Key>;
  queuesOf(application: string): Collection<Queue>;
  readonly logs: Logs;
  readonly dedupe: Dedupe;
  readonly ledgers: Ledgers;
  readonly feed: Feed;
  readonly timers: StoredTimers;
  readonly deliveries: Deliveries;
  readonly blobs: StoredBlobs;
  /** Removes a deleted queue's messages. Nothing may use the queue afterwards. */
  discard(queue: QueueRef): Promise<void>;
  /** Resolves if the store can serve requests. */
  ping(): Promise<void>;
  /**
   * For a store that older servers can share: begins to write what they cannot read. It cannot be undone, so unless
   * forced it throws if any may still be running.
   */
  finishUpgrade?(options: { force: boolean }): Promise<void>;
  close(): Promise<void>;
}

export interface StoreOptions {
  clock: Clock;
  logger: Logger;
  /** A server sweeps, and has a SQLite file to itself. An admin command does neither. */
  serving: boolean;
  /** "create" by default. */
  access?: StoreAccess | undefined;
  /** Told where the store is, if opening it made it. */
  onCreate?: (place: string) => void;
}

/** Only "create" makes a store that is missing, and "read" does not upgrade one either. */
export type StoreAccess = "read" | "write" | "create";

export type QueueRef = Pick<Queue, "id" | "consistency" | "partitions" | "home">;

export interface Datacenters {
  /** The one that this process is in. */
  readonly local: string;
  /** Those that keep copies of the data, as last heard. */
  names(): string[];
  refresh(): Promise<void>;
}

/** A page of records ends once their JSON comes to about this. */
export const RECORD_PAGE_BYTES = 4 * 2 ** 20;

export interface RecordPage<T> {
  /** Empty only if there is nothing more. */
  records: T[];
  /** The name of the record after these, if there is one. */
  next: string | undefined;
}

/** Named records, in the order of their names' UTF-8 bytes. */
export interface Collection<T extends CatalogRecord> {
  /** With "nearest", a store that has no quorum gives the copy that it can reach, which may be out of date. */
  get(name: string, copy?: "nearest"): Promise<T | undefined>;
  /** Lists up to `limit` records, starting with `from` itself. Large records make a shorter page. */
  list(from: string, limit: number): Promise<RecordPage<T>>;
  count(): Promise<number>;
  /** Replaces `previous` with `next`, where undefined is "no record". False if `previous` was out of date. */
  swap(name: string, previous: T | undefined, next: T | undefined): Promise<boolean>;
}

/** Proof that a post was stored. It is written in the same commit as its messages, and outlives them. */
export interface Receipt {
  /** Random-looking hex. Drafts of one call that share a token and a partition share a receipt. */
  token: string;
  expiresAt: number;
  /** Other servers may be posting under the same token at this moment, so even a weak queue must take care. */
  contested?: boolean | undefined;
}

export interface FilledReceipt extends Receipt {
  ids: MessageId[];
}

export interface Posting extends Draft {
  receipt?: Receipt | undefined;
}

export interface Posted extends MessageRef {
  /** Whether an earlier call stored the message. */
  duplicate: boolean;
}

export interface Range {
  /** Messages must be later than this. */
  after: MessageId;
  /** Messages must not be later than this. */
  through: MessageId;
  descending: boolean;
  limit: number;
  /** The read stops with the message that takes it to this size. */
  maxBytes: number;
  lane?: Lane | undefined;
}

export interface Head {
  /** The greatest id ever stored in the partition. It never goes back. */
  last: MessageId;
  /** The same, for the deferred lane alone. */
  lastDeferred: MessageId;
  /** How many messages were ever stored. */
  total: number;
}

export interface Page {
  messages: StoredMessage[];
  /** Whether the range holds further messages. It may be true in error when `maxBytes` ended the read. */
  more: boolean;
  /** Unless `more`, the page holds every message of the range up to here. With `more`, it may be out of date. */
  head: Pick<Head, "last" | "lastDeferred">;
}

/** Figures of one partition, all of one moment. */
export interface Audit {
  /** How many messages were ever stored. */
  total: number;
  /** The live messages after the positions. */
  ahead: number;
  /** A running count of the messages that expired. It can fall, as after a purge, so only a rise means anything. */
  expired: number;
  /** When it is next worth asking, since a message may have expired by then. Infinity if there is none. */
  nextExpiry: number;
}

/** How much is live in a partition. */
export interface Volume {
  count: number;
  /** As `sizeOf` gives them. For what version 1 wrote it may be an estimate. */
  bytes: number;
  /** As in an audit. */
  nextExpiry: number;
}

/**
 * Gives the message to store under an id, or undefined to leave it. It may be called twice, and must keep the lane.
 * A damaged message comes as undefined, so that it can be replaced.
 */
export type Reviser = (id: MessageId, current: Message | undefined) => Message | undefined;

/** One log of messages for each partition of each queue. No method shows or counts an expired message. */
export interface Logs {
  /**
   * Stores postings under new ids above each partition's head, so that they become visible in id order, and answers
   * in the order given. Postings with a live receipt are not stored again.
   */
  append(queue: QueueRef, postings: readonly Posting[]): Promise<Posted[]>;
  read(queue: QueueRef, partition: number, range: Range): Promise<Page>;
  /** The messages that exist, in no particular order. */
  get(queue: QueueRef, partition: number, ids: readonly MessageId[]): Promise<StoredMessage[]>;
  /** Writes under ids that the caller chose, raising the head to them. Each message is revised atomically. */
  revise(queue: QueueRef, partition: number, ids: readonly MessageId[], reviser: Reviser): Promise<void>;
  /** Returns the messages that were there to remove. */
  remove(queue: QueueRef, partition: number, ids: readonly MessageId[]): Promise<LaneRef[]>;
  /** Removes every message up to the head, and returns that position. */
  truncate(queue: QueueRef, partition: number): Promise<MessageId>;
  head(queue: QueueRef, partition: number): Promise<Head>;
  /** Counts the messages after a position, in one lane or both, without scanning the partition. */
  count(queue: QueueRef, partition: number, after: MessageId, lane?: Lane): Promise<number>;
  /** Accounts for a partition's messages as of `now`, with those after a position in each lane counted apart. */
  audit(queue: QueueRef, partition: number, after: Record<Lane, MessageId>, now: number): Promise<Audit>;
  /** Measures a partition, without reading its messages. */
  volume(queue: QueueRef, partition: number): Promise<Volume>;
  /** For an import: raises the head and the total to at least these, and records receipts. */
  restore(queue: QueueRef, partition: number, head: Head, receipts: readonly FilledReceipt[]): Promise<void>;
}

/** Ties a dedupe key to one receipt in one partition. Whoever posts under it first stores the message. */
export interface Claim extends Receipt {
  partition: number;
}

export interface Dedupe {
  /** Records the claim unless the key has a live one, and returns whichever stands. */
  claim(queue: QueueRef, key: string, claim: Claim): Promise<Claim>;
  /** Moves the end of a claim, if the key's claim still has this token. */
  redate(queue: QueueRef, key: string, claim: Claim): Promise<void>;
  /** The ids that were stored under each of these receipts, for those that are live. */
  receipts(queue: QueueRef, partition: number, tokens: readonly string[]): Promise<Map<string, MessageId[]>>;
  /** For an export: the live claims of every queue, deleted ones included, in no particular order. */
  allClaims(): AsyncIterable<Claim & { queueId: string; key: string }>;
}

/** The name of the ledger that has an application's stored bytes. It belongs to no real queue. */
export const USAGE_LEDGER = "usage";

/** The ledger that holds a queue's schedules. No group has this id. */
export const SCHEDULES_LEDGER = "schedules";

/** The ledger that lists a dead-letter queue's move tasks. No group has this id. */
export const MOVES_LEDGER = "moves";

/** The ledger that holds a queue's references to blobs. No group has this id either. */
export const BLOBS_LEDGER = "blobs";

export interface LedgerRoot {
  /** 0 for a ledger that was never written, and one more at each commit. */
  version: number;
  text: string | undefined;
}

export interface LedgerChange {
  /** The version that this change was worked out from. */
  basedOn: number;
  root: string;
  /** Pages to write, or with undefined to delete. */
  pages: ReadonlyMap<number, string | undefined>;
  /** Messages to remove if the change is committed. A crash may leave them to their TTL. */
  finished: readonly MessageRef[];
}

/** Documents that change atomically and conditionally: a root, and numbered pages that are read one at a time. */
export interface Ledgers {
  /** `afterStalePage` says that a page did not match the last root read, which the store may need to repair. */
  root(queue: QueueRef, ledger: string, afterStalePage?: boolean): Promise<LedgerRoot>;
  page(queue: QueueRef, ledger: string, page: number): Promise<string | undefined>;
  /**
   * False, with nothing changed, if the ledger has moved on from `basedOn`. A store that removes the finished messages
   * in a step of its own calls `onRemoving` first: the change stands, and the next commit can begin.
   */
  commit(queue: QueueRef, ledger: string, change: LedgerChange, onRemoving?: () => void): Promise<boolean>;
  drop(queue: QueueRef, ledger: string): Promise<void>;
}

/** The topics that other processes published, or "everything" when some may have been missed. */
export type News = readonly string[] | "everything";

/** Hints between the processes that share a store. They make listeners prompt; nothing is lost if one goes astray. */
export interface Feed {
  publish(topic: string): void;
  /** Starts passing news to the one listener. */
  listen(listener: (news: News) => void): void;
}

export type QueueName = Pick<Queue, "application" | "name">;

/** A durable list of times at which some server must look at a queue. */
export interface StoredTimers {
  set(queue: QueueName, at: number): Promise<void>;
  /**
   * Passes the queues whose time has come to `handle`, a page at a time, and forgets the timers once it resolves.
   * It does not wait for one page before it passes the next, and it leaves out what an earlier call is still handling.
   * Several servers may be given the same timer.
   */
  takeDue(now: number, handle: (queues: QueueName[]) => Promise<void>): Promise<void>;
}

/** The latest note on each message for each subscriber. */
export interface Deliveries {
  note(queue: QueueRef, message: MessageRef, subscriber: string, text: string, expiresAt: number): Promise<void>;
  /** By subscriber. */
  notes(queue: QueueRef, message: MessageRef): Promise<Map<string, string>>;
}

/** Blobs' records, which swap conditionally, and their numbered chunks. */
export interface StoredBlobs {
  /** False while older servers, which would misread a message that has a blob, may be using the store. */
  areAllowed(): Promise<boolean>;
  /** With "settled", any swap whose outcome was unknown has first been made to succeed or fail for good. */
  get(name: string, copy?: "settled"): Promise<BlobRecord | undefined>;
  /** As a collection's, but it may say false of a swap that was made. */
  swap(name: string, previous: BlobRecord | undefined, next: BlobRecord | undefined): Promise<boolean>;
  /** A chunk is never changed, and its `content` is not used again once it has been removed. */
  writeChunk(content: string, number: number, bytes: Buffer): Promise<void>;
  /** Undefined if it is missing, or fails its checksum. */
  readChunk(content: string, number: number): Promise<Buffer | undefined>;
  /** Removes those with numbers below `count`. */
  removeChunks(content: string, count: number): Promise<void>;
}
