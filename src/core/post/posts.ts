import {
  bareField,
  beforeWrite,
  type Failure,
  type FieldNamer,
  fail,
  inBatch,
  isBlobGone,
  isFailure,
} from "../../model/errors.ts";
import { IDEMPOTENCY_SECONDS } from "../../model/limits.ts";
import { hasKey, laneOf } from "../../model/message.ts";
import type { Queue, Retention } from "../../model/records.ts";
import { receiptTokens, shareByPartition } from "../../store/append-plan.ts";
import type { Posted, Posting } from "../../store/store.ts";
import { mapConcurrently } from "../../support/collections.ts";
import { hasBlob, type References } from "../blobs/references.ts";
import type { Context } from "../context.ts";
import { type Queues, recentGrowth } from "../queues.ts";
import type { Quotas } from "../tenants/quotas.ts";
import { storedBytesOf } from "../usage/measure.ts";
import type { Usage } from "../usage/usage.ts";
import type { LedgerSync } from "../work/ledger-sync.ts";
import { Capacity, unstored } from "./capacity.ts";
import { appendDeduped } from "./dedupe.ts";
import { checkBodySize, checkPartitions, draftOf, type NewMessage } from "./drafts.ts";
import type { Notifier } from "./notifier.ts";

const GOLDEN_RATIO = 0.618_033_988_749_895;

export interface PostOptions {
  /** Thirty-two hex digits that are the same each time this very request is sent, and make it safe to send again. */
  fingerprint?: string | undefined;
  /** For how long at least that holds, for a request whose messages have dedupe keys. */
  rememberSeconds?: number | undefined;
  fieldName?: FieldNamer | undefined;
  /** For a queue that the post creates. */
  retention?: Retention | undefined;
}

export type Forwarded = Pick<NewMessage, "body" | "partition" | "attributes"> & { ttlSeconds: number };

/** Stores new messages. */
export class Posts {
  private readonly capacity: Capacity;

  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly quotas: Quotas,
    private readonly usage: Usage,
    private readonly notifier: Notifier,
    private readonly ledgerSync: LedgerSync,
    private readonly references: References,
  ) {
    this.capacity = new Capacity(context);
  }

  /** Posts to a queue that is made if there is none, but not for a post that will be refused. */
  async postCreating(
    application: string,
    name: string,
    messages: readonly NewMessage[],
    options: PostOptions = {},
  ): Promise<Posted[]> {
    const { fieldName = inBatch } = options;
    let queue = await this.queues.find(application, name);
    if (!queue) {
      this.check(messages, fieldName);
      checkPartitions({ partitions: 1 }, messages, fieldName);
      await this.quotas.checkTtls({ application }, messages, fieldName);
      await this.usage.requireRoom(application, () => storedBytesOf(messages));
      queue = await this.queues.ensure(application, name, { retention: options.retention });
    }
    return this.post(queue, messages, options);
  }

  private check(messages: readonly NewMessage[], fieldName: FieldNamer): void {
    const { limits } = this.context;
    if (messages.length > limits.maxBatchMessages) throw fail.batchTooLong(limits.maxBatchMessages);
    messages.forEach(({ body, attributes }, index) => {
      if (body.length * 3 > limits.maxBodyBytes && !attributes?.blob)
        checkBodySize(body, fieldName(index, "body"), limits);
    });
  }

  /** Refuses messages that the queue could never take. It gives the record that they were checked against. */
  async vet(
    known: Queue,
    messages: readonly NewMessage[],
    fieldName: FieldNamer,
  ): Promise<{ queue: Queue; defaultTtl: number }> {
    this.check(messages, fieldName);
    const needsMorePartitions = messages.some(({ partition = 1 }) => partition > known.partitions);
    const queue = needsMorePartitions ? await this.queues.reload(known) : known;
    if (needsMorePartitions) checkPartitions(queue, messages, fieldName);
    return { queue, defaultTtl: await this.quotas.checkTtls(queue, messages, fieldName) };
  }

  /** Answers in the order given. If any message is refused, none is stored. */
  async post(known: Queue, messages: readonly NewMessage[], options: PostOptions = {}): Promise<Posted[]> {
    const { fingerprint, rememberSeconds, fieldName = inBatch } = options;
    if (messages.length === 0) return [];
    const { queue, defaultTtl } = await this.vet(known, messages, fieldName);
    const earlier =
      fingerprint && queue.grownFrom && (await this.draftAsBefore(queue, messages, defaultTtl, fingerprint));
    const postings = earlier || this.draft(queue, messages, defaultTtl, fingerprint);
    if (messages.some((message) => message.dedupeKey !== undefined)) {
      const append = (distinct: Posting[]): Promise<Posted[]> => this.append(queue, distinct);
      return appendDeduped(this.context, { queue, messages, postings, fingerprint, rememberSeconds }, append);
    }
    const posted = await this.append(queue, postings);
    // To its sender, a request that had to be sent again was posted once.
    for (const answer of posted) answer.duplicate = false;
    return posted;
  }

  /** Stores a message that the server itself is passing on. False if there is no room for it. */
  async forward(queue: Queue, message: Forwarded): Promise<boolean> {
    return (await this.tryForward(queue, message)) === undefined;
  }

  /** The same, but it returns the refusal, if there is one. */
  async tryForward(queue: Queue, message: Forwarded): Promise<Failure | undefined> {
    try {
      const ttlSeconds = await this.quotas.checkTtls(
        { ...queue, messageTtlSeconds: message.ttlSeconds },
        [],
        bareField,
      );
      const copy = { ...message, ttlSeconds, workKey: message.attributes?.workKey };
      await this.append(queue, this.draft(queue, [copy], ttlSeconds, undefined), { isPassedOn: true });
      return undefined;
    } catch (error) {
      if (isFailure(error, "throttled") || isBlobGone(error)) return error;
      throw error;
    }
  }

  private draft(
    queue: Queue,
    messages: readonly NewMessage[],
    defaultTtl: number,
    fingerprint: string | undefined,
  ): Posting[] {
    const now = this.context.clock.now();
    if (fingerprint === undefined)
      return messages.map((message) => draftOf(queue, message, defaultTtl, now, Math.random()));
    // A request that is sent again must come to the same partitions, where its receipts are.
    const seed = Number.parseInt(fingerprint.slice(-8), 16) / 2 ** 32;
    const receipt = { token: `${fingerprint}/${queue.partitions}`, expiresAt: now + IDEMPOTENCY_SECONDS * 1000 };
    return messages.map((message, index) => {
      const posting = draftOf(queue, message, defaultTtl, now, (seed + index * GOLDEN_RATIO) % 1);
      posting.receipt = receipt;
      return posting;
    });
  }

  /** The postings that a request made when the queue had fewer partitions, if any of them was stored then. */
  private async draftAsBefore(
    queue: Queue,
    messages: readonly NewMessage[],
    defaultTtl: number,
    fingerprint: string,
  ): Promise<Posting[] | undefined> {
    const { store, clock } = this.context;
    for (const { partitions } of recentGrowth(queue, clock.now())) {
      const postings = this.draft({ ...queue, partitions }, messages, defaultTtl, fingerprint);
      const found = await mapConcurrently(shareByPartition(postings), 16, (share) =>
        store.dedupe.receipts(queue, share.partition, receiptTokens(share.postings)),
      );
      if (found.some((receipts) => receipts.size > 0)) return postings;
    }
    return undefined;
  }

  private async append(known: Queue, postings: readonly Posting[], { isPassedOn = false } = {}): Promise<Posted[]> {
    const hasBlobs = postings.some(hasBlob);
    const queue = hasBlobs ? await this.references.mark(known) : known;
    const target = queue.maxSize === undefined ? this.context.store.logs : this.capacity;
    if (postings.some(hasKey))
      await beforeWrite(this.ledgerSync.beforeKeyedPost(queue), "The store cannot serve the request");
    const growth = {
      atMost: () => storedBytesOf(postings),
      exactly: isPassedOn ? undefined : async () => storedBytesOf(await unstored(this.context, { queue, postings })),
    };
    const write = (): Promise<Posted[]> => this.notifier.around(queue, postings, () => target.append(queue, postings));
    const posted = await this.usage.adding(
      queue,
      growth,
      hasBlobs ? () => this.references.around(queue, postings, write, isPassedOn) : write,
    );
    const deferred = postings.filter((posting) => laneOf(posting) === "deferred");
    if (deferred.length > 0) await this.ledgerSync.afterDeferredPost(queue, deferred);
    return posted;
  }
}
