import type { Queue } from "../../model/records.ts";
import type { QueueName, QueueRef } from "../../store/store.ts";
import { chunks, mapConcurrently, sumOf } from "../../support/collections.ts";
import { settlesWithin } from "../../support/timing.ts";
import type { Context } from "../context.ts";
import type { QueueWarning } from "../log-warnings.ts";
import { NEVER } from "../timers.ts";
import { measureQueue } from "./measure.ts";
import { type Figure, isSurveyedFor, surveyFrom, type Total, UsageLedger } from "./usage-ledger.ts";

/** Changes are measured and recorded this often. */
const RECOUNT_MS = 2000;
/** Work in the background rests for this many times as long as it took. */
const REST_FACTOR = 3;
/** A refusal rests on a total no older than this. */
const FRESH_MS = 1000;
/** A post waits this long for a recount, and is then judged by what is known. */
const PATIENCE_MS = 2000;
/** After a recount has failed, no post waits for another for this long. */
const FAILURE_PAUSE_MS = 10_000;
/** However often its messages expire, a queue is measured for that no more often than this. */
const EXPIRY_MS = 10_000;
/** How much of the limit a server may take before it tells the others. */
const UNRECORDED_SHARE = 1 / 32;
const QUEUES_PER_COMMIT = 200;
/** Posts wait for a recount once this many queues have changed. */
const CROWDED = 2000;
/** Beyond this, while the store fails, changes are left for the next survey to find. */
const MAX_CHANGES = 20_000;

export type MeteredQueue = QueueRef & QueueName & Pick<Queue, "groups" | "hasBlobs">;

interface Change {
  queue: MeteredQueue;
  /** At most this much was added. */
  added: number;
  isDeleted: boolean;
}

export interface MeterOptions {
  application: string;
  /** Of the application's record, as it is now. */
  revision(): Promise<string>;
  warning: QueueWarning;
  onIdle(): void;
}

/** One server's view of a busy application's stored bytes: the recorded total, and what it has taken since. */
export class Meter {
  private readonly ledger: UsageLedger;
  private readonly changes = new Map<string, Change>();
  private total: Total | undefined;
  /** The bytes of writes that are under way, and of those that have ended but are not yet in the total. */
  private writing = 0;
  private unrecorded = 0;
  private users = 0;
  private running: Promise<void> | undefined;
  private queued: Promise<void> | undefined;
  private wantsSurvey = false;
  private hasSurveyLeft = false;
  private freshUntil = 0;
  private pausedUntil = 0;
  private timer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Context,
    private readonly options: MeterOptions,
  ) {
    this.ledger = new UsageLedger(context, options.application);
    this.tickIn(RECOUNT_MS);
  }

  get used(): number {
    return (this.total?.bytes ?? 0) + this.unrecorded + this.writing;
  }

  /** Keeps the meter from being put away as idle during a task. */
  async holding<T>(task: () => Promise<T>): Promise<T> {
    this.users++;
    try {
      return await task();
    } finally {
      this.users--;
    }
  }

  /** Makes `used` good enough to judge a write by. Most writes need nothing for that. */
  async prepare(bytes: number, limit: number, revision: string, queue?: MeteredQueue): Promise<void> {
    const now = performance.now();
    if (now < this.pausedUntil) return;
    const isOver = this.used + bytes > limit;
    // The queue's own messages may have just expired, or been deleted through another server.
    if (isOver && queue && now >= this.freshUntil) this.note(queue);
    const mayHaveRoom = this.changes.size > 0 || this.running !== undefined || now >= this.freshUntil;
    const hasTakenShare = this.context.store.shared && this.unrecorded + bytes > limit * UNRECORDED_SHARE;
    const isUnknown = !this.total || !isSurveyedFor(this.total, revision);
    if (isUnknown || (isOver ? mayHaveRoom : hasTakenShare) || this.changes.size >= CROWDED) await this.catchUp();
  }

  /** Counts a write from now on. Even one that fails may have stored something. */
  async counting<T>(queue: MeteredQueue, bytes: number, write: () => Promise<T>): Promise<T> {
    this.writing += bytes;
    try {
      return await write();
    } finally {
      this.writing -= bytes;
      this.note(queue, bytes);
    }
  }

  /** Has a queue measured at the next recount. */
  note(
    { application, name, id, consistency, partitions, home, groups, hasBlobs }: MeteredQueue,
    added = 0,
    isDeleted = false,
  ): void {
    const earlier = this.changes.get(id);
    if (!earlier && this.changes.size >= MAX_CHANGES) return;
    this.unrecorded += added;
    this.changes.set(id, {
      queue: {
        application,
        name,
        id,
        consistency,
        home,
        groups,
        hasBlobs: hasBlobs ?? earlier?.queue.hasBlobs,
        partitions: Math.max(partitions, earlier?.queue.partitions ?? 0),
      },
      added: added + (earlier?.added ?? 0),
      isDeleted: isDeleted || (earlier?.isDeleted ?? false),
    });
  }

  /** For whoever can note changes faster than they are recorded. */
  async waitIfCrowded(): Promise<void> {
    if (this.changes.size >= CROWDED) await this.catchUp();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.timer);
    if (this.changes.size > 0 || this.running) await this.catchUp();
  }

  private catchUp(): Promise<unknown> {
    return settlesWithin(this.recount(), PATIENCE_MS);
  }

  private tickIn(delayMs: number): void {
    clearTimeout(this.timer);
    if (!this.isClosed) this.timer = setTimeout(() => void this.tick(), delayMs).unref();
  }

  private async tick(): Promise<void> {
    if (this.changes.size === 0 && !this.hasSurveyLeft) {
      if (this.users > 0 || this.running) this.tickIn(RECOUNT_MS);
      else this.options.onIdle();
      return;
    }
    const startedAt = performance.now();
    this.wantsSurvey = true;
    await this.recount();
    const now = performance.now();
    this.tickIn(Math.max((now - startedAt) * REST_FACTOR, this.hasSurveyLeft ? 0 : RECOUNT_MS, this.pausedUntil - now));
  }

  /** Resolves after a recount that began after this call. It never rejects. */
  private recount(): Promise<void> {
    if (this.running) {
      this.queued ??= this.running.then(() => {
        this.queued = undefined;
        return this.running ?? this.recount();
      });
      return this.queued;
    }
    this.running = this.recountNow().finally(() => {
      this.running = undefined;
    });
    return this.running;
  }

  private async recountNow(): Promise<void> {
    const pending = chunks([...this.changes.values()], QUEUES_PER_COMMIT);
    this.changes.clear();
    try {
      if (pending.length === 0) this.total = await this.ledger.total();
      for (; pending[0]; pending.shift()) {
        this.total = await this.ledger.record(await this.measure(pending[0]));
        this.unrecorded -= sumOf(pending[0], ({ added }) => added);
      }
      if (!this.isClosed) await this.survey(this.total as Total);
      this.freshUntil = performance.now() + FRESH_MS;
    } catch (err) {
      this.options.warning.log({ application: this.options.application, name: "*" }, { err });
      this.pausedUntil = performance.now() + FAILURE_PAUSE_MS;
      // Deletions cannot be counted now, so counting additions would in time refuse an application that has room.
      for (const { queue, added, isDeleted } of pending.flat()) {
        this.unrecorded -= added;
        this.note(queue, 0, isDeleted);
      }
    }
  }

  /** Takes one step of any survey that is due. A post waits only for the first, which is all of a small application. */
  private async survey(total: Total): Promise<void> {
    const { store, clock } = this.context;
    const revision = await this.options.revision();
    const from = surveyFrom(total, revision, clock.now());
    if (from !== undefined && (this.wantsSurvey || !isSurveyedFor(total, revision))) {
      const { records, next } = await store.queuesOf(this.options.application).list(from, QUEUES_PER_COMMIT);
      const figures = await this.measure(records.map((queue) => ({ queue, added: 0, isDeleted: false })));
      this.total = await this.ledger.record(figures, { revision, from, next });
    }
    this.wantsSurvey = false;
    this.hasSurveyLeft = surveyFrom(this.total ?? total, revision, clock.now()) !== undefined;
  }

  /** Also sets each queue's timer for when expiry will change its figure. */
  private async measure(changes: readonly Change[]): Promise<Figure[]> {
    const { store, clock, timers } = this.context;
    const timersSet: Promise<void>[] = [];
    const figures = await mapConcurrently(changes, 16, async ({ queue, added, isDeleted }): Promise<Figure> => {
      if (isDeleted) return { queueId: queue.id, bytes: 0 };
      const usage = await measureQueue(store, queue).catch((err: unknown) => {
        this.options.warning.log(queue, { err });
        return undefined;
      });
      const changesAt = Math.max(usage?.changesAt ?? 0, clock.now() + EXPIRY_MS);
      if (changesAt !== NEVER) timersSet.push(timers.trySet(queue, changesAt));
      return usage ? { queueId: queue.id, bytes: usage.bytes } : { queueId: queue.id, added };
    });
    await Promise.all(timersSet);
    return figures;
  }
}
