import type { Logger } from "pino";
import type { Clock } from "../model/clock.ts";
import type { Limits, Quota } from "../model/limits.ts";
import type { Store } from "../store/store.ts";
import { Scheduler } from "../support/scheduler.ts";
import { sleep } from "../support/timing.ts";
import { Blobs } from "./blobs/blobs.ts";
import { BlobRecords } from "./blobs/records.ts";
import { References } from "./blobs/references.ts";
import { noticingRemovals, sweepTimerOf } from "./blobs/sweep-timers.ts";
import { BlobSweeper } from "./blobs/sweeper.ts";
import type { Context } from "./context.ts";
import { MemoryBudget } from "./memory.ts";
import { Monitoring } from "./monitoring/monitoring.ts";
import { pacedStore } from "./paced-store.ts";
import { Edits } from "./post/edits.ts";
import { Notifier } from "./post/notifier.ts";
import { Posts } from "./post/posts.ts";
import { PushStatuses } from "./push/statuses.ts";
import { Subscriptions } from "./push/subscriptions.ts";
import { Queues } from "./queues.ts";
import { Following } from "./read/following.ts";
import { Reading } from "./read/reading.ts";
import { MAX_STALE_MS } from "./record-cache.ts";
import { Schedules } from "./schedules/schedules.ts";
import { Ticker } from "./schedules/ticker.ts";
import { Signals } from "./signals.ts";
import { Access } from "./tenants/access.ts";
import { Applications } from "./tenants/applications.ts";
import { Quotas } from "./tenants/quotas.ts";
import { Tokens } from "./tenants/tokens.ts";
import { type Chore, Timers } from "./timers.ts";
import { Usage } from "./usage/usage.ts";
import { BusyKeys } from "./work/busy-keys.ts";
import { DeadLetters } from "./work/dead-letters.ts";
import { Expiry } from "./work/expiry.ts";
import { Groups } from "./work/groups.ts";
import { Inspection } from "./work/inspection.ts";
import { Lapses } from "./work/lapses.ts";
import { LedgerSync } from "./work/ledger-sync.ts";
import { WorkListing } from "./work/listing.ts";
import { Moves } from "./work/moves.ts";
import { Redrive } from "./work/redrive.ts";
import { RetentionSweeper } from "./work/retention.ts";
import { Statuses } from "./work/statuses.ts";
import { Transactions } from "./work/transactions.ts";
import { Visibility } from "./work/visibility.ts";
import { Work } from "./work/work.ts";

/** Covers the slack in another process's timers. */
const CACHE_MARGIN_MS = 20;
/** A busy queue's removals share a sweep of its blobs. */
const SWEEP_AFTER_REMOVAL_MS = 1000;

export interface CoreOptions {
  store: Store;
  clock: Clock;
  logger: Logger;
  limits: Limits & Quota;
  /** False for an admin command, which may be running beside a server on any store. */
  serving: boolean;
  scheduler?: Scheduler | undefined;
  /** Whether push may deliver to an IP address. */
  mayDial?: ((address: string) => boolean) | undefined;
  /** Told how many messages were found to have expired before a group finished with them. */
  onExpired?: ((count: number) => void) | undefined;
}

/** The rules of Pigeonhole, over any store and for any dialect. */
export interface Core extends Context {
  applications: Applications;
  quotas: Quotas;
  usage: Usage;
  tokens: Tokens;
  access: Access;
  queues: Queues;
  posts: Posts;
  edits: Edits;
  blobs: Blobs;
  blobRecords: BlobRecords;
  blobReferences: References;
  blobSweeper: BlobSweeper;
  reading: Reading;
  following: Following;
  busyKeys: BusyKeys;
  transactions: Transactions;
  groups: Groups;
  work: Work;
  deadLetters: DeadLetters;
  visibility: Visibility;
  redrive: Redrive;
  moves: Moves;
  inspection: Inspection;
  statuses: Statuses;
  workListing: WorkListing;
  notifier: Notifier;
  monitoring: Monitoring;
  subscriptions: Subscriptions;
  pushStatuses: PushStatuses;
  ledgerSync: LedgerSync;
  schedules: Schedules;
  /** What a server does for a queue when its timer is due. */
  chores: Record<string, Chore>;
}

export function createCore(options: CoreOptions): Core {
  const { clock, logger, limits, serving, mayDial = () => true, onExpired } = options;
  const { scheduler = new Scheduler() } = options;
  const memory = new MemoryBudget(limits.maxBufferedBytes, logger);
  const store: Store = noticingRemovals(
    serving ? pacedStore(options.store, scheduler) : options.store,
    (queue) => void timers.trySet(sweepTimerOf(queue), clock.now() + SWEEP_AFTER_REMOVAL_MS),
  );
  const signals = new Signals(store);
  if (serving) signals.listen();
  const outlastCaches = async (): Promise<void> => {
    if (store.shared || !serving) await sleep(MAX_STALE_MS + CACHE_MARGIN_MS);
  };
  const timers = new Timers(store, clock, logger, scheduler);
  const context: Context = { store, clock, logger, limits, memory, scheduler, signals, timers, outlastCaches };

  const applications = new Applications(context);
  const quotas = new Quotas(context, applications, limits);
  const usage = new Usage(context, applications, quotas);
  const tokens = new Tokens(clock);
  const queues = new Queues(context, quotas, usage);
  const reading = new Reading(context);
  const notifier = new Notifier(context);
  const transactions = new Transactions(context, usage, notifier);
  const ledgerSync = new LedgerSync(context, transactions);
  const expiry = new Expiry(context, transactions, onExpired);
  const blobRecords = new BlobRecords(context);
  const blobReferences = new References(context, queues, blobRecords);
  const posts = new Posts(context, queues, quotas, usage, notifier, ledgerSync, blobReferences);
  const edits = new Edits(context, queues, quotas, usage, notifier, ledgerSync, expiry);
  const groups = new Groups(context, queues, reading, transactions, expiry);
  const deadLetters = new DeadLetters(context, queues, posts, transactions);
  const work = new Work(context, transactions, groups, deadLetters, notifier);
  const moves = new Moves(context, queues, posts, work);
  const lapses = new Lapses(context, transactions, deadLetters);
  const retention = new RetentionSweeper(context, queues, quotas, edits, transactions);
  const inspection = new Inspection(context, queues, transactions, lapses, expiry);
  return {
    ...context,
    applications,
    quotas,
    usage,
    tokens,
    access: new Access(applications, queues, tokens),
    queues,
    posts,
    edits,
    blobs: new Blobs(context, blobRecords, queues, usage),
    blobRecords,
    blobReferences,
    blobSweeper: new BlobSweeper(context, blobRecords, usage),
    reading,
    following: new Following(context, reading),
    busyKeys: new BusyKeys(context, transactions, lapses),
    transactions,
    groups,
    work,
    deadLetters,
    visibility: new Visibility(transactions, deadLetters, notifier),
    moves,
    redrive: new Redrive(context, queues, reading, posts, edits, transactions),
    inspection,
    statuses: new Statuses(context, transactions, groups, ledgerSync),
    workListing: new WorkListing(context, queues, transactions),
    notifier,
    monitoring: new Monitoring(context, queues, inspection, transactions),
    subscriptions: new Subscriptions(context, queues, groups, notifier, mayDial),
    pushStatuses: new PushStatuses(context, transactions, work),
    ledgerSync,
    schedules: new Schedules(context, posts),
    chores: {
      lapses: lapses.chore,
      expiry: expiry.chore,
      retention: retention.chore,
      usage: usage.chore,
      moves: moves.chore,
      schedules: new Ticker(context, posts).chore,
    },
  };
}
