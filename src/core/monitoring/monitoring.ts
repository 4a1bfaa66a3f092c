import { isFailure } from "../../model/errors.ts";
import { BEGINNING } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import { leastOf, mapConcurrently, oneTo, sumOf } from "../../support/collections.ts";
import { KeyedMutex } from "../../support/keyed-mutex.ts";
import { settlesWithin } from "../../support/timing.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import type { Queues } from "../queues.ts";
import type { Account } from "../tenants/accounts.ts";
import type { Caller } from "../tenants/caller.ts";
import { listableQueues, may } from "../tenants/rights.ts";
import { groupsOf, isUnused, isWorked, rulesOf } from "../work/group-rules.ts";
import type { GroupStats, Inspection } from "../work/inspection.ts";
import type { Transactions } from "../work/transactions.ts";
import { backlogSince, firstPostedAt } from "./ages.ts";

export const MAX_SCRAPED_QUEUES = 1000;
/** Each group is counted in each partition, which is what a scrape's cost grows with. */
export const MAX_SCRAPED_PARTITIONS = 5000;
const QUEUES_AT_ONCE = 8;
const PARTITIONS_AT_ONCE = 4;

export interface ScrapeRequest {
  account: Account;
  caller: Caller;
  prefix?: string | undefined;
  /** After this long it gives the figures that it has. */
  timeoutMs: number;
  /** Once this is false, no more of the store is read. */
  isWanted(): boolean;
}

export interface GroupFigures extends Omit<GroupStats, "group" | "partitions"> {
  name: string;
  paused: boolean;
  backlogAgeMs: number;
}

export interface QueueFigures {
  name: string;
  size: number;
  total: number;
  oldestAgeMs: number;
  /** A queue that is only read has none of this, and no groups. */
  dead?: number;
  groups: GroupFigures[];
}

export interface Scrape {
  queues: QueueFigures[];
  /** The queues whose figures the store did not give, or not in time. */
  failed: string[];
  /** Whether the limits left some out. */
  isTruncated: boolean;
}

/** Takes the figures of many queues at once. */
export class Monitoring {
  private readonly scrapes = new KeyedMutex();
  private readonly warning: QueueWarning;

  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly inspection: Inspection,
    private readonly transactions: Transactions,
  ) {
    this.warning = new QueueWarning(context.logger, "A scrape could not take a queue's figures");
  }

  /** An application's scrapes take turns, so that however many there are, they load the store as one does. */
  scrape(request: ScrapeRequest): Promise<Scrape> {
    const deadline = performance.now() + request.timeoutMs;
    return new Promise((answer, reject) => {
      this.scrapes.run(request.account.application, () => this.takeTurn(request, deadline, answer)).catch(reject);
    });
  }

  /** Answers by the deadline, but keeps the turn until the reads that are under way have ended. */
  private async takeTurn(request: ScrapeRequest, deadline: number, answer: (scrape: Scrape) => void): Promise<void> {
    if (!request.isWanted()) return answer({ queues: [], failed: [], isTruncated: true });
    const { application } = request.account;
    const { names, isTruncated } = await this.choose(request);
    /** A queue that has been deleted is here, with no figures. */
    const taken = new Map<string, QueueFigures | undefined>();
    const taking = mapConcurrently(names, QUEUES_AT_ONCE, async (name) => {
      if (!request.isWanted() || performance.now() >= deadline) return;
      try {
        taken.set(name, await this.figuresOf(application, name));
      } catch (err) {
        if (isFailure(err, "not-found")) taken.set(name, undefined);
        else this.warning.log({ application, name }, { err });
      }
    });
    await settlesWithin(taking, Math.max(0, deadline - performance.now()));
    const queues = names.flatMap((name) => taken.get(name) ?? []);
    answer({ queues, failed: names.filter((name) => !taken.has(name)), isTruncated });
    await taking;
  }

  /** Keeps only names, since a queue's record can be large. */
  private async choose({ account, caller, prefix }: ScrapeRequest): Promise<{ names: string[]; isTruncated: boolean }> {
    const within = listableQueues(caller, account.application);
    const names: string[] = [];
    let [listed, room, isTruncated] = [0, MAX_SCRAPED_PARTITIONS, false];
    await this.queues.list({ account, from: "", limit: MAX_SCRAPED_QUEUES + 1, prefix, within }, async (page) => {
      for (const queue of page) {
        const cost = queue.partitions * (isWorked(queue) ? groupsOf(queue).length : 1);
        if (++listed > MAX_SCRAPED_QUEUES) isTruncated = true;
        else if (!may(caller, queue, "read") && !may(caller, queue, "manage")) continue;
        else if (cost > room) isTruncated = true;
        else {
          room -= cost;
          names.push(queue.name);
        }
      }
    });
    return { names, isTruncated };
  }

  private async figuresOf(application: string, name: string): Promise<QueueFigures | undefined> {
    const queue = await this.queues.find(application, name);
    return queue && (isWorked(queue) ? this.workFigures(queue) : this.storageFigures(queue));
  }

  private async workFigures(queue: Queue): Promise<QueueFigures> {
    const { size, total, oldestAgeMs = 0, dead, groups: all } = await this.inspection.queueStats(queue);
    const groups: GroupFigures[] = [];
    // A group that no one works in would show a backlog for ever.
    for (const stats of all) if (!isUnused(queue, stats.group)) groups.push(await this.groupFigures(queue, stats));
    return { name: queue.name, size, total, oldestAgeMs, dead, groups };
  }

  /** For a queue that is only read. Asking for its stats would have its expiry logged as lost work. */
  private async storageFigures(queue: Queue): Promise<QueueFigures> {
    const { context } = this;
    const { logs } = context.store;
    const partitions = await mapConcurrently(oneTo(queue.partitions), PARTITIONS_AT_ONCE, async (partition) => {
      const [size, { total }] = await Promise.all([
        logs.count(queue, partition, BEGINNING),
        logs.head(queue, partition),
      ]);
      return { size, total, oldestAt: size > 0 ? await firstPostedAt(context, queue, partition) : undefined };
    });
    return {
      name: queue.name,
      size: sumOf(partitions, ({ size }) => size),
      total: sumOf(partitions, ({ total }) => total),
      oldestAgeMs: this.ageOf(leastOf(partitions, ({ oldestAt }) => oldestAt)),
      groups: [],
    };
  }

  private async groupFigures(queue: Queue, stats: GroupStats): Promise<GroupFigures> {
    const since = await backlogSince(this.context, this.transactions, queue, stats);
    const { group, partitions: _partitions, ...counts } = stats;
    return { ...counts, name: group.name, paused: rulesOf(queue, group).paused, backlogAgeMs: this.ageOf(since) };
  }

  private ageOf(time: number | undefined): number {
    return time === undefined ? 0 : Math.max(0, this.context.clock.now() - time);
  }
}
