import type { Core } from "../core/core.ts";
import { forwardingTargetOf } from "../core/push/subscriber.ts";
import { everyRecord } from "../core/tenants/applications.ts";
import { deadLetterQueueOf } from "../core/work/dead-letters.ts";
import { groupsOf } from "../core/work/group-rules.ts";
import { movesFrom } from "../core/work/move-list.ts";
import type { Queue } from "../model/records.ts";
import type { Collection, Head } from "../store/store.ts";
import { oneTo, sumOf } from "../support/collections.ts";
import { KeyedMutex } from "../support/keyed-mutex.ts";
import { withTaskPool } from "../support/task-pool.ts";
import { BlobExporter } from "./blobs.ts";
import type { ClaimExporter } from "./claims.ts";
import type { Emit } from "./format.ts";
import { exportGroup, exportOutcomes } from "./groups.ts";
import { EMPTY_HEAD, exportPartition } from "./logs.ts";
import { exportSchedules } from "./schedules.ts";

const QUEUES_AT_ONCE = 8;
const MAX_ROUNDS = 100;

/** How far a queue has been written. */
interface Bookmark {
  heads: Head[];
  /** Messages that came and went before they could be written. */
  missed: number;
}

const newBookmark = (): Bookmark => ({ heads: [], missed: 0 });

/** The names of the queues that servers pass this one's messages to. */
function outletsOf(queue: Queue): string[] {
  const { errorQueue, subscribers = [] } = queue.push ?? {};
  const names = [deadLetterQueueOf(queue), errorQueue, ...subscribers.map(({ url }) => forwardingTargetOf(url))];
  return names.filter((name) => name !== undefined);
}

/**
 * Writes one application's queues while servers go on using them. There is no snapshot, so the order of reading is
 * what keeps a message that moves from slipping by. Each move writes its destination before it clears its source:
 *
 * - A worker moves a cursor past a message, so a queue's groups are read before its messages.
 * - A schedule records a tick once it is posted, so schedules are read before messages too.
 * - A redrive moves a letter back to its queue, so dead-letter queues are read before all others.
 * - A death or a push moves a message on, so after each queue, what is new in the queues downstream is read.
 * - A letter that came and went in between may have done both. Then the queue is read again, from where it ended.
 */
export class QueueExporter {
  private readonly queues: Collection<Queue>;
  /** Kept only for queues that are downstream of others, since no other is come back to. */
  private readonly bookmarks = new Map<string, Bookmark>();
  private readonly blobs: BlobExporter;
  private readonly mutex = new KeyedMutex();

  constructor(
    private readonly core: Core,
    application: string,
    private readonly claims: ClaimExporter,
    private readonly emit: Emit,
  ) {
    this.queues = core.store.queuesOf(application);
    this.blobs = new BlobExporter(core, emit);
  }

  async exportAll(): Promise<void> {
    await this.forEachQueue(async (queue) => {
      if (queue.holdsDeadLetters) await this.exportMessages(queue, this.bookmarkOf(queue));
      for (const name of outletsOf(queue)) {
        const outlet = await this.queues.get(name);
        if (outlet) this.bookmarkOf(outlet);
      }
    });
    await this.forEachQueue((queue) => this.exportQueue(queue));
  }

  private forEachQueue(task: (queue: Queue) => Promise<void>): Promise<void> {
    return withTaskPool(QUEUES_AT_ONCE, async (submit) => {
      for await (const queue of everyRecord(this.queues)) await submit(queue.id, 1, () => task(queue));
    });
  }

  private async exportQueue(listed: Queue): Promise<void> {
    const ownBookmark = newBookmark();
    let downstream: Queue[] = [];
    for (let round = 1; round <= MAX_ROUNDS; round++) {
      const queue = await this.queues.get(listed.name);
      if (queue?.id !== listed.id) return;
      const isFirst = round === 1;
      if (isFirst) downstream = await this.downstreamOf(queue);
      if (isFirst) await exportSchedules(this.core.store, queue, this.emit);
      if (isFirst) await this.exportMoves(queue);
      const missedBefore = this.lettersMissedIn(downstream);

      // A redrive may have gone back only as far as a dead-letter queue that has one of its own.
      for (const each of isFirst ? [queue] : [...downstream.toReversed(), queue]) {
        for (const group of groupsOf(each)) await exportGroup(this.core, { queue: each, group }, this.emit);
        await this.exportMessages(each, this.bookmarks.get(each.id) ?? ownBookmark);
        for (const group of groupsOf(each)) await exportOutcomes(this.core, { queue: each, group }, this.emit);
      }

      downstream = await this.downstreamOf(queue);
      for (const each of downstream) await this.exportMessages(each, this.bookmarkOf(each));
      if (this.lettersMissedIn(downstream) === missedBefore) return;
    }
    throw new Error(
      `Dead letters of ${listed.application}/${listed.name} leave their queue faster than they can be exported. ` +
        "Pause whatever redrives or deletes them, and export again.",
    );
  }

  private async exportMoves(queue: Queue): Promise<void> {
    const tasks = await movesFrom(this.core.store.ledgers, queue);
    if (tasks.length > 0) await this.emit({ type: "moves", queue: queue.id, tasks });
  }

  /** The queues that this one's messages can reach, nearest first. */
  private async downstreamOf(source: Queue): Promise<Queue[]> {
    const reached = [source];
    for (const queue of reached) {
      for (const name of outletsOf(queue)) {
        const outlet = reached.some((known) => known.name === name) ? undefined : await this.queues.get(name);
        if (outlet) reached.push(outlet);
      }
    }
    return reached.slice(1);
  }

  /** Writes what a queue has gained since its bookmark. */
  private exportMessages(queue: Queue, bookmark: Bookmark): Promise<void> {
    return this.mutex.run(queue.id, async () => {
      // The record is written before the first message, and again if the queue has gained partitions.
      // A home means nothing in another store.
      const record = { ...queue, home: undefined };
      if (queue.partitions > bookmark.heads.length) await this.emit({ type: "queue", record });
      for (const partition of oneTo(queue.partitions)) {
        const earlier = bookmark.heads[partition - 1] ?? EMPTY_HEAD;
        const { head, missed } = await exportPartition(
          this.core.store,
          queue,
          partition,
          earlier,
          this.emit,
          this.blobs,
        );
        bookmark.heads[partition - 1] = head;
        bookmark.missed += Math.max(0, missed);
      }
      this.claims.noteExported(queue, bookmark.heads);
    });
  }

  private bookmarkOf({ id }: Queue): Bookmark {
    const bookmark = this.bookmarks.get(id) ?? newBookmark();
    this.bookmarks.set(id, bookmark);
    return bookmark;
  }

  private lettersMissedIn(queues: readonly Queue[]): number {
    return sumOf(queues, (queue) => (queue.holdsDeadLetters ? this.bookmarkOf(queue).missed : 0));
  }
}
