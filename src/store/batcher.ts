import { fail } from "../model/errors.ts";
import { itemAt } from "../support/collections.ts";
import { endOfTurn } from "../support/timing.ts";

const MAX_WAITING_ITEMS = 20_000;
const MAX_WAITING_MS = 9000;
const OVERDUE_CHECK_MS = 1000;

interface Waiter<Item, Result> {
  item: Item;
  since: number;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

export interface BatcherOptions<Item, Result> {
  /**
   * Handles a batch, and answers in the same order. If it throws, the whole batch fails. `previous` has the results of
   * the batch that this one waited for, if any.
   */
  flush(items: Item[], previous: readonly Result[]): Promise<Result[]>;
  /** An item's share of a batch: a batch takes items until their shares reach 1. */
  shareOf(item: Item): number;
}

/**
 * Runs one batch at a time for each key, made of whatever arrived during the batch before. It never sleeps to fill a
 * batch, and an idle key takes no memory.
 */
export class Batcher<Item, Result> {
  private readonly lines = new Map<string, Waiter<Item, Result>[]>();

  constructor(private readonly options: BatcherOptions<Item, Result>) {}

  submit(key: string, item: Item): Promise<Result> {
    return new Promise((resolve, reject) => {
      const waiter = { item, since: performance.now(), resolve, reject };
      const line = this.lines.get(key);
      if (!line) void this.serve(key, [waiter]);
      else if (line.length < MAX_WAITING_ITEMS) line.push(waiter);
      else reject(fail.storeBusy());
    });
  }

  private async serve(key: string, line: Waiter<Item, Result>[]): Promise<void> {
    this.lines.set(key, line);
    const overdueCheck = setInterval(refuseOverdue, OVERDUE_CHECK_MS, line);
    await endOfTurn();
    for (let results: Result[] = []; line.length > 0; ) {
      const batch = this.takeBatch(line);
      try {
        const items = batch.map((waiter) => waiter.item);
        results = await this.options.flush(items, results);
        for (const [index, waiter] of batch.entries()) waiter.resolve(results[index] as Result);
      } catch (error) {
        results = [];
        for (const waiter of batch) waiter.reject(error);
      }
    }
    clearInterval(overdueCheck);
    this.lines.delete(key);
  }

  private takeBatch(line: Waiter<Item, Result>[]): Waiter<Item, Result>[] {
    let count = 0;
    for (let share = 0; count < line.length && share < 1; count++) {
      share += this.options.shareOf(itemAt(line, count).item);
    }
    return line.splice(0, count);
  }
}

function refuseOverdue(line: Pick<Waiter<unknown, unknown>, "since" | "reject">[]): void {
  const oldestAllowed = performance.now() - MAX_WAITING_MS;
  const firstInTime = line.findIndex((waiter) => waiter.since >= oldestAllowed);
  for (const waiter of line.splice(0, firstInTime < 0 ? line.length : firstInTime)) {
    waiter.reject(fail.unavailable("The store is too slow"));
  }
}
