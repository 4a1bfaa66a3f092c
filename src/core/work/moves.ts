import { v4 as uuid4 } from "uuid";
import { beforeWrite, fail } from "../../model/errors.ts";
import { DEFAULT_TTL_SECONDS } from "../../model/limits.ts";
import type { Message } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import { groupBy } from "../../support/collections.ts";
import { allEnded } from "../../support/timing.ts";
import type { Context } from "../context.ts";
import { HEAP_BYTES_PER_CHARACTER } from "../memory.ts";
import { sizeOfQueue } from "../post/capacity.ts";
import type { Posts } from "../post/posts.ts";
import type { Queues } from "../queues.ts";
import type { Grant } from "../tenants/access.ts";
import { accountFor } from "../tenants/accounts.ts";
import { ownScopes } from "../tenants/caller.ts";
import { requireRight } from "../tenants/rights.ts";
import { hasQueue } from "../tenants/scopes.ts";
import { type Chore, NEVER } from "../timers.ts";
import { portableAttributes } from "./dead-letters.ts";
import { defaultGroupOf, groupsOf, groupWithId, rulesOf } from "./group-rules.ts";
import { refuseWeakQueue } from "./groups.ts";
import { changeMoves, type MoveTask, movesFrom } from "./move-list.ts";
import type { Reserved } from "./reserve.ts";
import type { Work } from "./work.ts";

export const MAX_MOVES_PER_SECOND = 500;
export const KEPT_MOVE_TASKS = 10;
const STEP_MS = 1000;
const BLOCKED_MS = 5000;
const BATCH_MESSAGES = 100;
const BATCH_BYTES = 2 ** 20;
/** A step whose server died is taken over after this, by when the messages that it held have come back. */
const LEASE_MS = 30_000;
const HOLD_SECONDS = 20;

/** How a batch went, and so what becomes of its task. */
interface Progress {
  moved: number;
  failure?: MoveTask["failure"];
  /** There was nothing left to take. */
  isDrained?: boolean;
  /** A destination had no room, or the source gives nothing for now. */
  isBlocked?: boolean;
}

/**
 * Runs move tasks. A task is a worker in its queue's default group: it reserves a message, posts a copy, and only then
 * acks. So a crash can only duplicate a message, and one that another worker holds is left to that worker.
 */
export class Moves {
  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly posts: Posts,
    private readonly work: Work,
  ) {}

  /** The newest first. Only that one can be running. */
  list(queue: Queue): Promise<MoveTask[]> {
    return movesFrom(this.context.store.ledgers, queue);
  }

  /** Undefined if one is running already. */
  async start({ queue, caller }: Grant, destination?: Queue, perSecond?: number): Promise<MoveTask | undefined> {
    const { store, clock, timers } = this.context;
    if (!queue.holdsDeadLetters) throw fail.field("queue", "Must be a dead-letter queue");
    refuseWeakQueue(queue);
    requireRight(caller, queue, "manage and read");
    if (destination) requireRight(caller, destination, "manage and post");
    const [scope = { queues: [queue.name] }] = ownScopes(caller, queue.application);
    const startedAt = clock.now();
    const task: MoveTask = {
      id: uuid4(),
      state: "running",
      destination: destination?.name,
      perSecond,
      scope,
      startedAt,
      nextAt: startedAt,
      moved: 0,
      total: await sizeOfQueue(this.context, queue),
    };
    // Stored first, so that the task runs even if this server does not live to answer.
    await beforeWrite(timers.set(queue), "The store cannot serve the request");
    const started = await changeMoves(store.ledgers, queue, (tasks) =>
      tasks[0]?.state === "running" ? undefined : [task, ...tasks].slice(0, KEPT_MOVE_TASKS),
    );
    timers.wake(queue, startedAt);
    return started && task;
  }

  /** Undefined unless it was running. A batch that is under way is still moved. */
  cancel(queue: Queue, id: string): Promise<MoveTask | undefined> {
    return this.change(queue, id, (task) => (task.state === "running" ? { ...task, state: "cancelled" } : undefined));
  }

  readonly chore: Chore = async (queue, stopping) => {
    const { clock } = this.context;
    const [latest] = await this.list(queue);
    if (latest?.state !== "running") return NEVER;
    const now = clock.now();
    if (latest.nextAt > now) return latest.nextAt;
    let task = await this.change(queue, latest.id, (current) =>
      current.state === "running" && current.nextAt <= now ? { ...current, nextAt: now + LEASE_MS } : undefined,
    );
    if (!task) return now + STEP_MS;

    for (let left = task.perSecond ?? MAX_MOVES_PER_SECOND, isLast = false; task?.state === "running" && !isLast; ) {
      const progress = await this.moveBatch(queue, task, Math.min(left, BATCH_MESSAGES, task.total - task.moved));
      left -= progress.moved;
      isLast = left <= 0 || progress.isBlocked === true || stopping.aborted || clock.now() >= now + STEP_MS;
      const nextAt = now + (progress.isBlocked ? BLOCKED_MS : isLast ? STEP_MS : LEASE_MS);
      task = await this.change(queue, task.id, (current) => ({ ...withProgress(current, progress), nextAt }));
    }
    return task?.state === "running" ? task.nextAt : NEVER;
  };

  private async change(
    queue: Queue,
    id: string,
    change: (task: MoveTask) => MoveTask | undefined,
  ): Promise<MoveTask | undefined> {
    const changed = await changeMoves(this.context.store.ledgers, queue, (tasks) => {
      const current = tasks.find((task) => task.id === id);
      const next = current && change(current);
      return next && tasks.map((task) => (task === current ? next : task));
    });
    return changed?.find((task) => task.id === id);
  }

  private moveBatch(queue: Queue, task: MoveTask, count: number): Promise<Progress> {
    const { memory, limits, clock } = this.context;
    const membership = defaultGroupOf(queue);
    const account = accountFor(queue.application, "server");
    // Room for the largest message, as it is stored and as it is decoded.
    const bytes = Math.max(limits.maxBodyBytes, BATCH_BYTES) * (2 + HEAP_BYTES_PER_CHARACTER);
    return memory.using(account, "transfers", bytes, async (allocation) => {
      const request = { count, timeoutSeconds: HOLD_SECONDS, batchesKeys: true };
      const { reserved, retryAt, lacking } = await this.work.tryReserve(membership, request, allocation);
      if (reserved.length > 0) return this.forwardAll(queue, task, reserved);
      const { paused, ratePerSecond } = rulesOf(queue, membership.group);
      const isThrottled = ratePerSecond !== undefined && retryAt !== NEVER;
      const isBlocked = paused || isThrottled || lacking > 0;
      return { moved: 0, isBlocked, isDrained: !isBlocked && retryAt > clock.now() };
    });
  }

  private async forwardAll(queue: Queue, task: MoveTask, reserved: readonly Reserved[]): Promise<Progress> {
    const progress: Progress = { moved: 0 };
    const unsent = new Set(reserved.map(({ reservationId }) => reservationId));
    const sent: string[] = [];
    // A key's messages go one after another, so that they arrive in order.
    const lines = groupBy(reserved, ({ message }) => message.handling()?.workKey ?? message);
    const forwardLine = async (line: readonly Reserved[]): Promise<void> => {
      for (const { message, reservationId } of line) {
        const outcome = await this.forward(queue, task, message.decode());
        if (outcome === "full") progress.isBlocked = true;
        else if (outcome !== "sent") progress.failure = outcome;
        if (outcome !== "sent") return;
        unsent.delete(reservationId);
        sent.push(reservationId);
      }
    };
    try {
      await allEnded([...lines.values()].map(forwardLine));
    } finally {
      await this.work.ack(queue, sent);
      await this.work.release(queue, [...unsent], { silent: true });
    }
    return { ...progress, moved: sent.length };
  }

  private async forward(
    source: Queue,
    task: MoveTask,
    message: Message,
  ): Promise<"sent" | "full" | NonNullable<MoveTask["failure"]>> {
    const origin = message.attributes?.deadLetter;
    const name = task.destination ?? origin?.queue;
    if (name === undefined) return "no-origin";
    if (!hasQueue(task.scope, name)) return "denied";
    const target = await this.queues.find(source.application, name);
    if (!target) return "no-destination";
    // As in a redrive, the groups that did not fail are not given it again.
    const isShared = target.id === origin?.queueId && groupsOf(target).length > 1;
    const onlyGroup = isShared ? groupWithId(target, origin.groupId)?.id : undefined;
    const isSent = await this.posts.forward(target, {
      body: message.body,
      ttlSeconds: target.messageTtlSeconds ?? DEFAULT_TTL_SECONDS,
      attributes: { ...portableAttributes(message), onlyGroup },
    });
    return isSent ? "sent" : "full";
  }
}

function withProgress(task: MoveTask, { moved, failure, isDrained }: Progress): MoveTask {
  const next = { ...task, moved: task.moved + moved };
  if (task.state !== "running") return next;
  if (failure) return { ...next, state: "failed", failure };
  return isDrained || next.moved >= next.total ? { ...next, state: "completed" } : next;
}
