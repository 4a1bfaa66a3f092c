import { hash } from "node:crypto";
import type { BlobRef } from "../../model/blob.ts";
import { afterWrite, beforeWrite, Failure, fail, isBlobGone } from "../../model/errors.ts";
import { BEGINNING, randomName } from "../../model/ids.ts";
import { MAX_BLOB_REFERENCES } from "../../model/limits.ts";
import type { Content, Message } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import type { Posted, Posting } from "../../store/store.ts";
import { groupBy, itemAt, mapConcurrently } from "../../support/collections.ts";
import { KeyedMutex } from "../../support/keyed-mutex.ts";
import { withTaskPool } from "../../support/task-pool.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import type { Queues } from "../queues.ts";
import { type BlobRecords, LEASE_MS } from "./records.ts";
import { type Reference, ReferenceLedger } from "./reference-ledger.ts";
import { type SweptQueue, sweepTimerOf } from "./sweep-timers.ts";

const AT_ONCE = 16;
/** What the server passes on was accepted once already, so the limit that callers meet does not stop it. */
const PASSED_ON_FACTOR = 4;
const CANNOT = "The store cannot serve the request";

export const hasBlob = ({ attributes }: Content): boolean => attributes?.blob !== undefined;

const newKey = (): string => randomName(8);
const storedNothing = (error: unknown): boolean => error instanceof Failure && error.kind !== "uncertain";

/**
 * Ties blobs to the messages that have them. A reference goes into the queue's ledger, then into the blob's record, and
 * only then is the message stored. The sweep takes them away in the opposite order. So wherever a server dies, a message
 * has its blob, and the queue's timer leads to all that is left over.
 */
export class References {
  /** Posts to one queue would otherwise keep undoing each other's commits. */
  private readonly commits = new KeyedMutex();
  private readonly warning: QueueWarning;

  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly records: BlobRecords,
  ) {
    this.warning = new QueueWarning(context.logger, "A post's blobs will be accounted for later");
  }

  /** The queue's record, marked as having blobs. Only such a queue is swept after a removal, or has them measured. */
  async mark(queue: Queue): Promise<Queue> {
    if (queue.hasBlobs) return queue;
    const marking = this.queues.edit(queue, (current) => (current.hasBlobs ? current : { ...current, hasBlobs: true }));
    await beforeWrite(marking, CANNOT);
    // The postings were made for the record as it was.
    return { ...queue, hasBlobs: true };
  }

  /** Makes an append to a marked queue, of postings of which some have blobs. */
  async around(
    queue: Queue,
    postings: readonly Posting[],
    append: () => Promise<Posted[]>,
    isPassedOn: boolean,
  ): Promise<Posted[]> {
    const indexes = [...postings.keys()].filter((index) => hasBlob(itemAt(postings, index)));
    const placeOf = (index: number): string => `${blobOf(itemAt(postings, index)).id} ${postings[index]?.partition}`;
    const groups = [...groupBy(indexes, placeOf).values()];
    const open = await mapConcurrently(groups, AT_ONCE, (group) =>
      this.openReference(queue, itemAt(postings, itemAt(group, 0)), group.length),
    );

    let posted: Posted[];
    try {
      await beforeWrite(this.add(queue, open, MAX_BLOB_REFERENCES * (isPassedOn ? PASSED_ON_FACTOR : 1)), CANNOT);
      posted = await append();
    } catch (error) {
      if (storedNothing(error)) await this.close(queue, open, (each) => ({ ...each, count: 0, until: 0 }));
      throw error;
    }

    // A quorum may not have a weak post yet.
    const filled = (each: Reference, place: number): Reference => ({
      ...each,
      ids: itemAt(groups, place).map((index) => itemAt(posted, index).id),
      until: queue.consistency === "weak" ? each.until : 0,
    });
    const isClosed = await this.close(queue, open, filled);
    const wasInTime = this.context.clock.now() < itemAt(open, 0).until - LEASE_MS / 2;
    if (!isClosed && !wasInTime) await afterWrite(this.addLate(queue, open.map(filled)));
    return posted;
  }

  /** Keeps the blobs of messages that are being deleted as they are handed over, for whoever has yet to fetch them. */
  async keep(queue: Queue, blobs: readonly BlobRef[], until: number): Promise<void> {
    const kept = blobs.map(({ id, size }) => ({
      key: newKey(),
      blob: id,
      size,
      partition: 1,
      ids: [],
      count: 1,
      until,
    }));
    await this.add(queue, kept, MAX_BLOB_REFERENCES * PASSED_ON_FACTOR);
  }

  /** For an import, which sets the queue's timer only once the queue is in sight. It can be repeated. */
  async restore(queue: SweptQueue, messages: readonly Message[]): Promise<void> {
    const references = messages.map((message): Reference => {
      const { partition, id } = message;
      const { id: blob, size } = blobOf(message);
      const key = hash("sha256", `${queue.id} ${partition} ${id} ${blob}`).slice(0, 16);
      return { key, blob, size, partition, ids: [id], count: 1, until: 0 };
    });
    await this.add(queue, references, Number.POSITIVE_INFINITY, false);
  }

  /** A reference for messages that have no ids yet. */
  private async openReference(queue: Queue, posting: Posting, count: number): Promise<Reference> {
    const { store, clock } = this.context;
    const { partition } = posting;
    const { id: blob, size } = blobOf(posting);
    // A weak post's id need not be above the head.
    const after = queue.consistency === "weak" ? BEGINNING : (await store.logs.head(queue, partition)).last;
    return { key: newKey(), blob, size, partition, after, ids: [], count, until: clock.now() + LEASE_MS };
  }

  private async add(queue: SweptQueue, references: Reference[], maxHolders: number, setsTimer = true): Promise<void> {
    const { timers } = this.context;
    if (setsTimer) await timers.set(sweepTimerOf(queue));
    await this.commits.run(queue.id, () => this.ledgerOf(queue).set(references));
    // Nearly always the same timer. It differs if the commit took so long that the first may have come and gone.
    if (setsTimer) await timers.set(sweepTimerOf(queue));
    // If one fails, none may still be under way when the references are closed.
    await withTaskPool(AT_ONCE, async (submit) => {
      for (const [blob, own] of groupBy(references, (reference) => reference.blob)) {
        const holders = own.map(({ key }) => ({ key, queue: queue.name, queueId: queue.id }));
        await submit(blob, 1, () => this.records.addHolders(queue.application, blob, holders, maxHolders));
      }
    });
  }

  /** Records what a post stored. If that fails, a sweep finds it out once the lease has ended. */
  private async close(
    queue: Queue,
    open: readonly Reference[],
    outcome: (reference: Reference, place: number) => Reference,
  ): Promise<boolean> {
    const { timers, clock } = this.context;
    const closed = open.map((each, place) => [each, { ...outcome(each, place), after: undefined }] as const);
    try {
      const isWhole = await this.commits.run(queue.id, () => this.ledgerOf(queue).swap(closed));
      // A sweep may have met them while they were open, and asked for nothing before the end of the lease.
      await timers.set(sweepTimerOf(queue), closed.some(([, { count }]) => count === 0) ? clock.now() : undefined);
      return isWhole;
    } catch (err) {
      this.warning.log(queue, { err });
      return false;
    }
  }

  /** For a server that stood still for so long that a sweep may have looked for its messages before they were there. */
  private async addLate(queue: Queue, references: readonly Reference[]): Promise<void> {
    const until = this.context.clock.now() + LEASE_MS;
    for (const reference of references) {
      try {
        await this.add(queue, [{ ...reference, key: newKey(), after: undefined, until }], Number.POSITIVE_INFINITY);
      } catch (error) {
        if (!isBlobGone(error)) throw error;
        await this.removeMessagesOf(queue, reference);
        throw fail.uncertain(error);
      }
    }
  }

  /** A duplicate's id is that of an earlier message, which has a blob of its own. */
  private async removeMessagesOf(queue: Queue, { partition, ids, blob }: Reference): Promise<void> {
    const { logs } = this.context.store;
    const own = (await logs.get(queue, partition, ids)).filter((stored) => stored.handling()?.blob?.id === blob);
    await logs.remove(
      queue,
      partition,
      own.map(({ id }) => id),
    );
  }

  private ledgerOf({ id }: SweptQueue): ReferenceLedger {
    return new ReferenceLedger(this.context.store.ledgers, id);
  }
}

const blobOf = ({ attributes }: Content): BlobRef => attributes?.blob as BlobRef;
