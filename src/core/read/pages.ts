import type { Limits } from "../../model/limits.ts";
import type { Queue } from "../../model/records.ts";
import type { Page, Range } from "../../store/store.ts";
import { sumOf } from "../../support/collections.ts";
import { endOfTurn } from "../../support/timing.ts";
import type { Context } from "../context.ts";
import { type Allocation, HEAP_BYTES_PER_CHARACTER } from "../memory.ts";
import type { Account } from "../tenants/accounts.ts";

/** The most that the store is asked for at once. */
export const PAGE_BYTES = 512 * 1024;
/** All who share a page go on from it in one turn of the event loop. */
const MAX_SHARERS = 2000;
const STORED_MESSAGE_BYTES = 512;

/** The memory that a read may take before anyone can know: it stops only after the message that fills it. */
export const worstPageBytes = ({ maxBodyBytes }: Limits, maxBytes: number): number =>
  (maxBytes + maxBodyBytes) * HEAP_BYTES_PER_CHARACTER;

export const heapBytesOfPage = (page: Page): number =>
  sumOf(page.messages, ({ size }) => STORED_MESSAGE_BYTES + size * HEAP_BYTES_PER_CHARACTER);

/** A page that counts against the memory budget until each of its readers has released it. */
export class PageRead {
  readers = 1;

  constructor(
    readonly page: Promise<Page>,
    private readonly allocation: Allocation,
  ) {
    // A reader that stops early never awaits its later pages.
    page.catch(() => {});
  }

  release(): void {
    const free = (): void => this.allocation.free();
    if (--this.readers === 0) this.page.then(free, free);
  }
}

export interface PageRequest {
  account: Account;
  queue: Queue;
  partition: number;
  range: Range;
  /** The listeners that one post wakes all ask for the same page, and share one read of it. */
  shared: boolean;
}

/** Reads pages for callers, within the memory budget and in each caller's turn. */
export class Pages {
  private readonly gathering = new Map<string, PageRead>();

  constructor(private readonly context: Context) {}

  /** Starts a read. If there is no memory for it now, it waits for some, or with `onlyNow` is not started. */
  open(request: PageRequest, onlyNow: boolean): PageRead | undefined {
    const { account, queue, partition, range, shared } = request;
    const { memory, limits, scheduler, store } = this.context;
    const key = shared ? `${account.trust} ${queue.id} ${partition} ${Object.values(range).join(" ")}` : "";
    const gathered = this.gathering.get(key);
    if (gathered && gathered.readers < MAX_SHARERS) {
      gathered.readers++;
      return gathered;
    }

    const allocation = memory.allocate(account, "pages");
    const worstBytes = worstPageBytes(limits, range.maxBytes);
    const hasRoom = allocation.tryEnsure(worstBytes);
    if (!hasRoom && onlyNow) return undefined;

    // No one may join once a look at the store has begun: it could miss the post that woke them.
    const stopGathering = (): void => {
      if (shared && this.gathering.get(key) === opened) this.gathering.delete(key);
    };
    const read = async (): Promise<Page> => {
      if (shared) await endOfTurn();
      if (shared && !hasRoom) {
        stopGathering();
        const empty = await this.pageIfEmpty(request);
        if (empty) return empty;
        this.gathering.set(key, opened);
      }
      try {
        if (!hasRoom) await allocation.ensure(worstBytes);
        if (scheduler.isDue) await scheduler.turn(account.key);
      } finally {
        stopGathering();
      }
      const page = await store.logs.read(queue, partition, range);
      allocation.resize(heapBytesOfPage(page));
      return page;
    };
    const opened: PageRead = new PageRead(read(), allocation);
    if (shared) this.gathering.set(key, opened);
    return opened;
  }

  /**
   * Most listeners find nothing new, and a head shows that with no memory. So thousands who connect or are woken at once
   * need not wait in line for pages. A weak queue's head is no cheaper than its page.
   */
  private async pageIfEmpty({ queue, partition, range }: PageRequest): Promise<Page | undefined> {
    if (queue.consistency === "weak") return undefined;
    const head = await this.context.store.logs.head(queue, partition);
    return head.last <= range.after ? { messages: [], more: false, head } : undefined;
  }
}
