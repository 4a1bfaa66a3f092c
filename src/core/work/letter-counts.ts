import { LRUCache } from "lru-cache";
import { BEGINNING, END } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import { mapConcurrently, oneTo, sumOf } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import { sizeOfQueue } from "../post/capacity.ts";
import type { Queues } from "../queues.ts";
import { worstPageBytes } from "../read/pages.ts";
import { accountFor } from "../tenants/accounts.ts";
import { FETCH_BYTES } from "./backlog.ts";
import { deadLetterQueueOf, defaultDeadLetterQueueOf } from "./dead-letters.ts";

const PARTITIONS_AT_ONCE = 8;
const PAGE_MESSAGES = 1000;
const MAX_SCAN_MESSAGES = 5000;
const MAX_SCAN_BYTES = 4 * FETCH_BYTES;
const MAX_REMEMBERED_SOURCES = 100_000;

/** Whose letters a dead-letter queue holds. */
interface Sources {
  byQueueId: Map<string, number>;
  /** The messages beyond the bound on reading, which may be anyone's. */
  unread: number;
}

/** A post raises a queue's total, and anything else that changes its letters lowers its size. */
interface Contents {
  size: number;
  total: number;
}

/** Counts a queue's dead letters, which may share their queue with those of others. It never counts too few. */
export class LetterCounts {
  /** By the dead-letter queue's id, so that one reading serves all who share it until it changes. */
  private readonly known = new LRUCache<string, Contents & Sources>({
    maxSize: MAX_REMEMBERED_SOURCES,
    sizeCalculation: ({ byQueueId }) => byQueueId.size + 1,
  });

  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
  ) {}

  async of(queue: Queue): Promise<number> {
    const holder = await this.queues.find(queue.application, deadLetterQueueOf(queue));
    if (!holder?.holdsDeadLetters) return 0;
    const size = await sizeOfQueue(this.context, holder);
    // One that is named after the queue is taken to be its own, which spares most queues the reading.
    if (size === 0 || holder.name === defaultDeadLetterQueueOf(queue)) return size;
    const { byQueueId, unread } = await this.sourcesIn(holder, size);
    return (byQueueId.get(queue.id) ?? 0) + unread;
  }

  private async sourcesIn(holder: Queue, size: number): Promise<Sources> {
    const { store, memory, limits } = this.context;
    const heads = await mapConcurrently(oneTo(holder.partitions), PARTITIONS_AT_ONCE, (partition) =>
      store.logs.head(holder, partition),
    );
    const total = sumOf(heads, (head) => head.total);
    const known = this.known.get(holder.id);
    if (known?.size === size && known.total === total) return known;
    const account = accountFor(holder.application, "server");
    const bytes = worstPageBytes(limits, FETCH_BYTES);
    const sources = await memory.using(account, "pages", bytes, () => this.read(holder, size));
    this.known.set(holder.id, { size, total, ...sources });
    return sources;
  }

  private async read(holder: Queue, size: number): Promise<Sources> {
    const byQueueId = new Map<string, number>();
    let [count, bytes] = [0, 0];
    for (const partition of oneTo(holder.partitions)) {
      for (let after = BEGINNING, more = true; more; ) {
        const limit = Math.min(PAGE_MESSAGES, MAX_SCAN_MESSAGES - count);
        if (limit === 0 || bytes >= MAX_SCAN_BYTES) return { byQueueId, unread: Math.max(0, size - count) };
        const range = { after, through: END, descending: false, limit, maxBytes: FETCH_BYTES };
        const page = await this.context.store.logs.read(holder, partition, range);
        for (const message of page.messages) {
          const source = message.handling()?.deadLetter?.queueId;
          if (source) byQueueId.set(source, (byQueueId.get(source) ?? 0) + 1);
          count++;
          bytes += message.size;
          after = message.id;
        }
        more = page.more && page.messages.length > 0;
      }
    }
    return { byQueueId, unread: 0 };
  }
}
