// Blobs, out of one store and into another. Each is written once, as its chunks and then a line that completes it, and
// always before the first message that has it.

import type { BlobWriter } from "../core/blobs/writer.ts";
import type { Core } from "../core/core.ts";
import { type BlobRef, blobNameOf } from "../model/blob.ts";
import { fail, isBlobGone } from "../model/errors.ts";
import type { Message } from "../model/message.ts";
import type { Queue } from "../model/records.ts";
import { type Emit, fromExported, type LineOf } from "./format.ts";

/** A page of messages follows all its blobs, which can take long. Only a killed import leaves them until the end of this. */
const IMPORT_LEASE_MS = 7 * 86_400_000;

/** Writes one application's blobs. */
export class BlobExporter {
  /** By id. False for one that went before it could be written. */
  private readonly written = new Map<string, Promise<boolean>>();

  constructor(
    private readonly core: Core,
    private readonly emit: Emit,
  ) {}

  /** Writes the blobs of some messages, and returns the messages without those that have gone since they were read. */
  async exportFor(queue: Queue, messages: readonly Message[]): Promise<Message[]> {
    const kept: Message[] = [];
    for (const message of messages) {
      const blob = message.attributes?.blob;
      if (!blob || (await this.once(queue.application, blob))) kept.push(message);
      else if (await this.stillHas(queue, message, blob))
        throw fail.damagedBlob(blobNameOf(queue.application, blob.id));
    }
    return kept;
  }

  private once(application: string, blob: BlobRef): Promise<boolean> {
    const writing = this.written.get(blob.id) ?? this.write(application, blob);
    this.written.set(blob.id, writing);
    return writing;
  }

  private async write(application: string, blob: BlobRef): Promise<boolean> {
    try {
      for await (const chunk of this.core.blobs.read(application, blob)) {
        await this.emit({ type: "chunk", application, blob: blob.id, base64: chunk.toString("base64") });
      }
    } catch (error) {
      if (isBlobGone(error)) return false;
      throw error;
    }
    await this.emit({ type: "blob", application, blob });
    return true;
  }

  private async stillHas(queue: Queue, { partition, id }: Message, blob: BlobRef): Promise<boolean> {
    const [stored] = await this.core.store.logs.get(queue, partition, [id]);
    return stored?.handling()?.blob?.id === blob.id;
  }
}

/** Stores an export's blobs under the ids that they had. Its lines must be given in order, one at a time. */
export class BlobImporter {
  /** By name. Undefined for one that an earlier run stored whole. */
  private readonly writers = new Map<string, BlobWriter | undefined>();
  /** The names of those that no message has taken yet. */
  private readonly leased = new Set<string>();
  /** By exported id. */
  private readonly queues = new Map<string, Pick<Queue, "application" | "name">>();

  constructor(private readonly core: Core) {}

  noteQueue({ id, application, name }: Queue): void {
    this.queues.set(id, { application, name });
  }

  async addChunk({ application, blob, base64 }: LineOf<"chunk">): Promise<void> {
    await (await this.writerOf(application, blob))?.write(Buffer.from(base64, "base64"));
  }

  async complete({ application, blob }: LineOf<"blob">): Promise<void> {
    const writer = await this.writerOf(application, blob.id);
    this.writers.delete(blobNameOf(application, blob.id));
    await writer?.finish();
    await this.requireStored(application, blob);
  }

  /** Call this before the messages are stored. `queueId` is the one that their queue has in this store. */
  async addReferences(queueId: string, line: LineOf<"messages">): Promise<void> {
    const now = this.core.clock.now();
    const messages = line.messages.filter(({ attributes, expiresAt }) => attributes?.blob && expiresAt > now);
    if (messages.length === 0) return;
    const queue = this.queues.get(line.queue);
    if (!queue) throw new Error("The export is not valid: it has messages before their queue.");
    const blobs = messages.flatMap(({ attributes }) => attributes?.blob ?? []);
    for (const blob of blobs) await this.requireStored(queue.application, blob);
    const restored = messages.map((message) => fromExported(line.partition, message));
    await this.core.blobReferences.restore({ ...queue, id: queueId }, restored);
    for (const { id } of blobs) this.leased.delete(blobNameOf(queue.application, id));
  }

  /** Removes the blobs that were left incomplete, or whose messages have all expired. */
  async close(): Promise<void> {
    for (const writer of this.writers.values()) await writer?.abandon();
    for (const name of this.leased) await this.core.blobRecords.endLease(name);
  }

  private async requireStored(application: string, { id, size, sha256 }: BlobRef): Promise<void> {
    const { whole } = (await this.core.blobRecords.find(application, id)) ?? {};
    if (whole?.size === size && whole.sha256 === sha256) return;
    throw new Error(`The export is not valid: the blob ${id} is missing, or does not match its size and SHA-256.`);
  }

  private async writerOf(application: string, id: string): Promise<BlobWriter | undefined> {
    const { blobs, blobRecords, clock } = this.core;
    const name = blobNameOf(application, id);
    if (!this.writers.has(name)) {
      this.leased.add(name);
      const isWhole = await blobRecords.leaseIfWhole(name, clock.now() + IMPORT_LEASE_MS);
      this.writers.set(name, isWhole ? undefined : blobs.writer(application, id, IMPORT_LEASE_MS));
    }
    return this.writers.get(name);
  }
}
