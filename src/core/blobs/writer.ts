import { createHash } from "node:crypto";
import { type BlobRecord, type BlobRef, blobNameOf, CHUNK_BYTES } from "../../model/blob.ts";
import { fail } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import type { FairSemaphore } from "../../support/fair-semaphore.ts";
import type { Context } from "../context.ts";
import { accountFor } from "../tenants/accounts.ts";
import type { BlobRecords } from "./records.ts";

export const WRITES_AT_ONCE = 4;
/** The chunks that are being written, and the one that is being filled. */
export const WRITER_BYTES = (WRITES_AT_ONCE + 1) * CHUNK_BYTES;
/** The record is told of chunks before they are written, this many at a time, so that a removal misses none. */
const CHUNKS_AHEAD = 256;

export interface WriterOptions {
  application: string;
  id: string;
  leaseMs: number;
  records: BlobRecords;
  /** Shares the store between the applications that are writing blobs. */
  turns: FairSemaphore;
}

/** Stores one blob, a chunk at a time. Until it is given a holder, only its lease keeps it. */
export class BlobWriter {
  size = 0;
  private readonly name: string;
  private readonly content = randomName(16);
  private readonly hash = createHash("sha256");
  private readonly writes: Promise<void>[] = [];
  private chunk: Buffer | undefined;
  private filled = 0;
  private chunks = 0;
  private allowedChunks = 0;
  private renewAt = 0;

  constructor(
    private readonly context: Context,
    private readonly options: WriterOptions,
  ) {
    this.name = blobNameOf(options.application, options.id);
  }

  /** Resolves once there is room for more. */
  async write(bytes: Buffer): Promise<void> {
    for (let at = 0; at < bytes.length; ) {
      this.chunk ??= Buffer.allocUnsafe(CHUNK_BYTES);
      const copied = bytes.copy(this.chunk, this.filled, at);
      at += copied;
      this.filled += copied;
      this.size += copied;
      if (this.filled === CHUNK_BYTES) await this.flush();
    }
  }

  /** Resolves once the blob is durable. */
  async finish(): Promise<BlobRef> {
    await this.flush();
    await Promise.all(this.writes);
    const whole = { id: this.options.id, size: this.size, sha256: this.hash.digest("hex") };
    await this.renew({ chunks: this.chunks, whole });
    return whole;
  }

  /** Removes what was written, unless the blob has a holder. If this fails, the end of the lease does the same. */
  async abandon(): Promise<void> {
    await Promise.allSettled(this.writes);
    if (this.renewAt > 0) await this.options.records.endLease(this.name);
  }

  private async flush(): Promise<void> {
    const { store, clock, scheduler } = this.context;
    const { application, turns } = this.options;
    const bytes = this.chunk?.subarray(0, this.filled);
    if (!bytes) return;
    [this.chunk, this.filled] = [undefined, 0];
    if (this.chunks >= this.allowedChunks || clock.now() >= this.renewAt) {
      await this.renew({ chunks: this.chunks + CHUNKS_AHEAD });
    }
    if (scheduler.isDue) await scheduler.turn(accountFor(application, "server").key);
    this.hash.update(bytes);
    const number = this.chunks++;
    const write = turns.run(application, () => store.blobs.writeChunk(this.content, number, bytes));
    // It is awaited later, in its turn.
    write.catch(() => {});
    if (this.writes.push(write) >= WRITES_AT_ONCE) await this.writes.shift();
  }

  private async renew(change: Pick<BlobRecord, "chunks" | "whole">): Promise<void> {
    const { name, content } = this;
    const { records, leaseMs } = this.options;
    const now = this.context.clock.now();
    const leasedUntil = now + leaseMs;
    const isFirst = this.renewAt === 0;
    if (isFirst) await records.expectEnd(name, leasedUntil);
    this.renewAt = now + leaseMs / 2;
    await records.edit(
      name,
      (current = isFirst ? { name, revision: "", content, chunks: 0, holders: [] } : undefined) => {
        if (current?.content !== content || current.isDying)
          throw fail.unavailable("The upload stood still for too long");
        return { ...current, ...change, leasedUntil };
      },
    );
    this.allowedChunks = change.chunks;
  }
}
