import { LRUCache } from "lru-cache";
import { END, type MessageId } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import type { QueueRef } from "../../store/store.ts";
import { chunks, groupBy, leastOf, mapConcurrently } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import { worstPageBytes } from "../read/pages.ts";
import { accountFor } from "../tenants/accounts.ts";
import { NEVER } from "../timers.ts";
import type { Usage } from "../usage/usage.ts";
import { type BlobRecords, LEASE_MS } from "./records.ts";
import { type Reference, ReferenceLedger } from "./reference-ledger.ts";
import { SWEEPS, type SweptQueue } from "./sweep-timers.ts";

/** How long a blob outlasts its last message: for whoever has just read that, and for a server whose clock is behind. */
export const LINGER_MS = 60_000;
/** A queue that has blobs is swept at least this often, since a server can die between a removal and its timer. */
const LONGEST_REST_MS = 3_600_000;
/** And no more often than this allows, so that the sweeps of a long queue cost no more than those of a short one. */
const REST_MS_PER_REFERENCE = 10;
const REFERENCES_PER_COMMIT = 100;
const REMOVALS_AT_ONCE = 4;
/** A PUT may have given each of them a large body. */
const IDS_PER_READ = 8;
const PAGE_MESSAGES = 1000;
const PAGE_BYTES = 2 ** 20;

/** What became of a message that a reference names. */
interface Sighting {
  /** Undefined if the message is damaged, and so may have any. */
  blob: string | undefined;
  expiresAt: number;
}

type Sightings = Map<string, Sighting>;

const placeOf = (partition: number, id: MessageId): string => `${partition}:${id}`;

/** Compares a queue's references with its messages, and lets go of the blobs that no message has any more. */
export class BlobSweeper {
  private readonly restsUntil = new LRUCache<string, number>({ max: 10_000 });

  constructor(
    private readonly context: Context,
    private readonly records: BlobRecords,
    private readonly usage: Usage,
  ) {
    context.timers.divert(SWEEPS, async (name, stopping) => {
      const queue = JSON.parse(name) as SweptQueue;
      const restsUntil = this.restsUntil.get(queue.id) ?? 0;
      return context.clock.now() < restsUntil ? restsUntil : this.sweep(queue, stopping);
    });
  }

  /** Returns when the next sweep is due. Any number may run at once. */
  async sweep(swept: SweptQueue, stopping?: AbortSignal): Promise<number> {
    const { store, clock } = this.context;
    const ledger = new ReferenceLedger(store.ledgers, swept.id);
    let [next, seen] = [NEVER, 0];
    let page = await ledger.after("", REFERENCES_PER_COMMIT);
    // Read after the references, and past the cache, a missing record can only mean that the queue was deleted.
    const named = await store.queuesOf(swept.application).get(swept.name);
    const queue = named?.id === swept.id ? named : undefined;
    while (page.length > 0) {
      next = Math.min(next, await this.sweepPage(swept, queue, ledger, page, stopping));
      if (stopping?.aborted) return clock.now();
      seen += page.length;
      page = page.length < REFERENCES_PER_COMMIT ? [] : await ledger.after(page.at(-1)?.key ?? "", page.length);
    }
    this.restsUntil.set(swept.id, clock.now() + Math.min(seen * REST_MS_PER_REFERENCE, LONGEST_REST_MS));
    if (next !== NEVER) return Math.min(next, clock.now() + LONGEST_REST_MS);
    return queue ? NEVER : this.dropWhenSafe(ledger);
  }

  /** Returns when the first of those that stay should be looked at again. */
  private async sweepPage(
    { application }: SweptQueue,
    queue: Queue | undefined,
    ledger: ReferenceLedger,
    page: readonly Reference[],
    stopping: AbortSignal | undefined,
  ): Promise<number> {
    const now = this.context.clock.now();
    const sightings = queue ? await this.sight(queue, page) : undefined;
    const changes: [Reference, Reference | undefined][] = [];
    let due = NEVER;
    for (const reference of page) {
      if (stopping?.aborted) break;
      const live = sightings ? liveOf(reference, sightings) : [];
      const next =
        reference.after === undefined
          ? afterLook(reference, live.length, now)
          : await this.resolve(queue, reference, now, stopping);
      if (next) due = Math.min(due, leastOf(live, ({ expiresAt }) => expiresAt) ?? next.until);
      if (next !== reference) changes.push([reference, next]);
    }
    if (changes.length === 0) return due;
    const ended = changes.flatMap(([reference, next]) => (next ? [] : reference));
    await mapConcurrently([...groupBy(ended, ({ blob }) => blob)], REMOVALS_AT_ONCE, ([blob, own]) =>
      this.records.removeHolders(
        application,
        blob,
        own.map(({ key }) => key),
      ),
    );
    const isWhole = await ledger.swap(changes);
    if (queue) await this.usage.shrank(queue);
    return isWhole ? due : now;
  }

  private async sight(queue: Queue, page: readonly Reference[]): Promise<Sightings> {
    const { store, limits } = this.context;
    const sightings: Sightings = new Map();
    for (const [partition, references] of groupBy(page, (reference) => reference.partition)) {
      for (const ids of chunks(references.flatMap((reference) => reference.ids).sort(), IDS_PER_READ)) {
        await this.withMemory(queue, IDS_PER_READ * limits.maxBodyBytes, async () => {
          for (const stored of await store.logs.get(atQuorum(queue), partition, ids)) {
            const blob = stored.handling()?.blob?.id;
            if (blob || stored.isDamaged)
              sightings.set(placeOf(partition, stored.id), { blob, expiresAt: stored.expiresAt });
          }
        });
      }
    }
    return sightings;
  }

  /** Finds what a post stored, if its server never said. It takes every later message with the blob, which is safe. */
  private async resolve(
    queue: Queue | undefined,
    reference: Reference,
    now: number,
    stopping: AbortSignal | undefined,
  ): Promise<Reference | undefined> {
    const { store, limits } = this.context;
    if (now < reference.until) return reference;
    if (!queue) return undefined;
    const { partition, blob } = reference;
    const log = atQuorum(queue);
    const through = queue.consistency === "weak" ? END : (await store.logs.head(log, partition)).last;
    const ids: MessageId[] = [];
    for (let { after } = reference; after !== undefined && after < through; ) {
      if (stopping?.aborted) return reference;
      const range = { after, through, descending: false, limit: PAGE_MESSAGES, maxBytes: PAGE_BYTES };
      after = await this.withMemory(queue, worstPageBytes(limits, PAGE_BYTES), async () => {
        const { messages, more } = await store.logs.read(log, partition, range);
        for (const stored of messages) if (stored.handling()?.blob?.id === blob) ids.push(stored.id);
        return more ? messages.at(-1)?.id : undefined;
      });
    }
    return { ...reference, after: undefined, ids, count: ids.length, until: now + LINGER_MS };
  }

  /** A post that began before the queue was deleted may yet add to its ledger. */
  private async dropWhenSafe(ledger: ReferenceLedger): Promise<number> {
    const now = this.context.clock.now();
    if (!(await ledger.exists())) return NEVER;
    const safeAt = (await ledger.markGone(now)) + LEASE_MS;
    if (now < safeAt) return safeAt;
    await ledger.drop();
    return NEVER;
  }

  private withMemory<T>({ application }: Queue, bytes: number, task: () => Promise<T>): Promise<T> {
    return this.context.memory.using(accountFor(application, "server"), "pages", bytes, task);
  }
}

/** One replica of a weak queue may not have all its messages. */
const atQuorum = (queue: Queue): QueueRef =>
  queue.consistency === "weak" ? { ...queue, consistency: "strong" } : queue;

function liveOf({ partition, ids, blob }: Reference, sightings: Sightings): Sighting[] {
  const seen = ids.flatMap((id) => sightings.get(placeOf(partition, id)) ?? []);
  return seen.filter((sighting) => (sighting.blob ?? blob) === blob);
}

/** What becomes of a reference of which this many messages are live. It goes only at a second look that finds none. */
function afterLook(reference: Reference, live: number, now: number): Reference | undefined {
  const { count, ids, until } = reference;
  if (live > 0) return live === count ? reference : { ...reference, count: live };
  if (count > 0 && ids.length > 0) return { ...reference, count: 0, until: Math.max(until, now + LINGER_MS) };
  return now < until ? reference : undefined;
}
