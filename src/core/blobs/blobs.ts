import { type BlobRecord, type BlobRef, blobNameOf, CHUNK_BYTES, chunksIn, noticeOf } from "../../model/blob.ts";
import { beforeWrite, fail } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import { addTo, groupBy } from "../../support/collections.ts";
import { FairSemaphore } from "../../support/fair-semaphore.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import type { NewMessage } from "../post/drafts.ts";
import type { Queues } from "../queues.ts";
import { accountFor } from "../tenants/accounts.ts";
import type { Caller } from "../tenants/caller.ts";
import { may } from "../tenants/rights.ts";
import type { Usage } from "../usage/usage.ts";
import { type BlobRecords, LEASE_MS } from "./records.ts";
import { BlobWriter, WRITES_AT_ONCE } from "./writer.ts";

const READS_AT_ONCE = 3;
/** The chunks that are being read, and the one that is being sent. */
export const READER_BYTES = (READS_AT_ONCE + 1) * CHUNK_BYTES;
/** An upload of unknown size is held to the limit on stored bytes in steps of this. */
const ROOM_STEP_BYTES = 4 * 2 ** 20;

/** From `start` up to `end`, which is not included. */
export interface ByteRange {
  start: number;
  end: number;
}

export interface Upload {
  application: string;
  /** It may have any size, even none. Whoever gives it has `WRITER_BYTES` of the memory budget. */
  bytes: AsyncIterable<Buffer> | Iterable<Buffer>;
  /** If it is known, what would be refused is refused at once. */
  size?: number | undefined;
}

/** The same message, with a blob for its body. */
export const withBlob = (message: NewMessage, blob: BlobRef): NewMessage => ({
  ...message,
  body: noticeOf(blob),
  attributes: { ...message.attributes, blob },
});

/** Takes blobs in, says who may have them, and gives them out. */
export class Blobs {
  /** Other writes wait behind no more chunks than this, and one application has half of them. */
  private readonly turns = new FairSemaphore(2 * WRITES_AT_ONCE, WRITES_AT_ONCE);
  /** By application, the room that uploads under way were found to have. */
  private readonly arriving = new Map<string, number>();
  private readonly leftOver: QueueWarning;

  constructor(
    private readonly context: Context,
    private readonly records: BlobRecords,
    private readonly queues: Queues,
    private readonly usage: Usage,
  ) {
    this.leftOver = new QueueWarning(context.logger, "A broken upload will be removed later");
  }

  /** Stores a blob, for `post` to put in a message. If either fails, nothing is left. */
  async upload<T>({ application, bytes, size = 0 }: Upload, post: (blob: BlobRef) => Promise<T>): Promise<T> {
    const { store, limits } = this.context;
    if (size > limits.maxBlobBytes) throw fail.blobTooLarge(limits.maxBlobBytes);
    if (!(await store.blobs.areAllowed())) throw fail.blobsAwaitUpgrade(limits.maxBodyBytes);
    const writer = this.writer(application, randomName(16), LEASE_MS);
    let room = 0;
    const takeRoom = async (total: number): Promise<void> => {
      addTo(this.arriving, application, total - room);
      room = total;
      await this.usage.requireRoom(application, () => this.arriving.get(application) ?? 0);
    };
    const write = async (): Promise<BlobRef> => {
      if (size > 0) await takeRoom(size);
      for await (const piece of bytes) {
        if (writer.size + piece.length > limits.maxBlobBytes) throw fail.blobTooLarge(limits.maxBlobBytes);
        await writer.write(piece);
        if (writer.size >= room + ROOM_STEP_BYTES) await takeRoom(writer.size);
      }
      return writer.finish();
    };
    try {
      const writing = write().finally(() => addTo(this.arriving, application, -room));
      return await post(await beforeWrite(writing, "The store cannot take the blob"));
    } catch (error) {
      await writer.abandon().catch((err: unknown) => this.leftOver.log({ application, name: "*" }, { err }));
      throw error;
    }
  }

  writer(application: string, id: string, leaseMs: number): BlobWriter {
    return new BlobWriter(this.context, { application, id, leaseMs, records: this.records, turns: this.turns });
  }

  /** A blob that a queue has. Whoever may read or consume the queue may have it. */
  async inQueue(queue: Queue, id: string): Promise<BlobRef> {
    const record = await this.records.find(queue.application, id);
    if (!record?.whole || !record.holders.some(({ queueId }) => queueId === queue.id)) throw fail.unknownBlob();
    return record.whole;
  }

  /** A blob in any queue that the caller may read or consume. One that it may not have looks like one that is gone. */
  async find(caller: Caller, application: string, id: string): Promise<BlobRef | undefined> {
    const record = await this.records.find(application, id);
    for (const [name, holders] of groupBy(record?.holders ?? [], ({ queue }) => queue)) {
      const queue = await this.queues.find(application, name);
      const isHolder = queue && holders.some(({ queueId }) => queueId === queue.id);
      if (isHolder && may(caller, queue, "read or consume")) return record?.whole;
    }
    return undefined;
  }

  /** A blob's bytes, or some of them. Whoever takes them has `READER_BYTES` of the memory budget. */
  async *read(application: string, blob: BlobRef, range?: ByteRange): AsyncGenerator<Buffer> {
    const { start = 0, end = blob.size } = range ?? {};
    const record = await this.records.find(application, blob.id);
    if (!record) throw fail.unknownBlob();
    const reads: Promise<Buffer>[] = [];
    for (let number = Math.floor(start / CHUNK_BYTES); number < chunksIn(end); number++) {
      const offset = number * CHUNK_BYTES;
      const read = this.chunkOf(application, blob, record, number).then((chunk) =>
        chunk.subarray(Math.max(0, start - offset), end - offset),
      );
      // It is awaited later, unless the reader leaves.
      read.catch(() => {});
      if (reads.push(read) >= READS_AT_ONCE) yield await (reads.shift() as Promise<Buffer>);
    }
    for (const read of reads) yield await read;
  }

  private async chunkOf(application: string, blob: BlobRef, { content }: BlobRecord, number: number): Promise<Buffer> {
    const { store, scheduler } = this.context;
    if (scheduler.isDue) await scheduler.turn(accountFor(application, "server").key);
    const chunk = await store.blobs.readChunk(content, number);
    if (chunk?.length === Math.min(CHUNK_BYTES, blob.size - number * CHUNK_BYTES)) return chunk;
    const isThere = (await this.records.find(application, blob.id))?.content === content;
    throw isThere ? fail.damagedBlob(blobNameOf(application, blob.id)) : fail.unknownBlob();
  }
}
