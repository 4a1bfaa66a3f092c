import { hash } from "node:crypto";
import { isStorageFull } from "../../model/errors.ts";
import type { MessageId } from "../../model/ids.ts";
import { MAX_NAME_CHARACTERS, UNTIL_DONE_DEAD_LETTER_SECONDS } from "../../model/limits.ts";
import type { Attributes, DeadLetter, Message, StoredMessage } from "../../model/message.ts";
import { comparablePrinciple } from "../../model/names.ts";
import type { Queue } from "../../model/records.ts";
import type { Context } from "../context.ts";
import { QueueWarning } from "../log-warnings.ts";
import { sizeOfQueue } from "../post/capacity.ts";
import type { Forwarded, Posts } from "../post/posts.ts";
import type { Queues } from "../queues.ts";
import { accountFor } from "../tenants/accounts.ts";
import { NO_ROOM_TO_PASS_ON } from "../usage/usage.ts";
import { keepsUntilDone, type Membership } from "./group-rules.ts";
import type { Entry } from "./ledger/entry.ts";
import { fetchMemoryOf, finishWith, forgetGone, type Transaction, withMessages } from "./transaction.ts";
import type { Transactions } from "./transactions.ts";

/** How soon a move is tried again when the dead-letter queue could not take the message. */
const MIN_RETRY_MS = 2000;
const MAX_RETRY_MS = 300_000;
/** If the first letters were due again before the last had been tried, their group would never catch up. */
const RETRY_MS_PER_LETTER = 5;
const SUFFIX = ".dead";

/** How a try at moving an entry's message ended. */
interface Move {
  key: string;
  outcome: "copied" | "refused" | "gone";
}

export const deadLetterQueueOf = (queue: Queue): string => queue.deadLetterQueue ?? defaultDeadLetterQueueOf(queue);

export function defaultDeadLetterQueueOf({ name }: Queue): string {
  const characters = [...name];
  if (characters.length + SUFFIX.length <= MAX_NAME_CHARACTERS) return name + SUFFIX;
  const ending = `-${hash("sha256", name).slice(0, 8)}${SUFFIX}`;
  return characters.slice(0, MAX_NAME_CHARACTERS - ending.length).join("") + ending;
}

/** The attributes that a message keeps when it is copied to another queue. */
export function portableAttributes({ attributes }: Message): Attributes {
  return { ...attributes, availableAt: undefined, debounce: undefined, onlyGroup: undefined, deadLetter: undefined };
}

/** Who a message was before it reached this queue: its very first id, and how often it was reserved on the way. */
export function pastOf({ id, attributes }: Message): { messageId: MessageId; reservedCount: number } {
  if (!attributes?.deadLetter) return { messageId: id, reservedCount: 0 };
  const { messageId, reservedCount, earlier } = attributes.deadLetter;
  return { messageId: earlier?.messageId ?? messageId, reservedCount: reservedCount + (earlier?.reservedCount ?? 0) };
}

/** A queue that the server made is open only to those who may read every queue that has sent it something. */
function narrowedTo(source: Queue, target: Queue): Queue {
  if (!target.inheritsPrinciples) return target;
  const allowed = new Set(
    source.principles.length > 0 ? source.principles.map(comparablePrinciple) : [`app:${source.application}`],
  );
  const principles = target.principles.filter((principle) => allowed.has(comparablePrinciple(principle)));
  return principles.length === target.principles.length ? target : { ...target, principles };
}

/** Moves messages that a group gave up on. Each is copied before it is dropped, so a crash can only duplicate it. */
export class DeadLetters {
  private readonly waiting: QueueWarning;

  constructor(
    private readonly context: Context,
    private readonly queues: Queues,
    private readonly posts: Posts,
    private readonly transactions: Transactions,
  ) {
    this.waiting = new QueueWarning(context.logger, "Dead letters could not be moved, and will be tried again");
  }

  /** Never throws: an entry that is still dying when its time is up is simply tried again. */
  async move(membership: Membership, dying: readonly Entry[]): Promise<void> {
    if (dying.length === 0) return;
    const { queue, group } = membership;
    const moveAll = async (): Promise<void> => {
      const target = await this.targetFor(queue, deadLetterQueueOf(queue));
      const room = await this.roomIn(target);
      for await (const run of withMessages({ logs: this.context.store.logs, queue }, dying.slice(0, room))) {
        const copies = run.map(([entry, message]) => this.copy(membership, target, entry, message));
        await this.transactions.runEach({ queue, group }, await Promise.all(copies), recordMove);
      }
      const refused = dying.slice(room).map(({ key }): Move => ({ key, outcome: "refused" }));
      if (refused.length === 0) return;
      this.waiting.log(queue, { reason: `${target.name} is ${target.type === "public" ? "public" : "full"}` });
      await this.transactions.runEach({ queue, group }, refused, recordMove);
    };
    try {
      await this.context.memory.using(accountFor(queue.application, "server"), "moves", fetchMemoryOf(dying), moveAll);
    } catch (err) {
      this.waiting.log(queue, { err });
    }
  }

  private async copy(membership: Membership, target: Queue, entry: Entry, message?: StoredMessage): Promise<Move> {
    const { key } = entry;
    if (!message || message.isDamaged) return { key, outcome: message ? "refused" : "gone" };
    const refusal = await this.posts.tryForward(target, this.letterOf(membership, target, entry, message.decode()));
    if (isStorageFull(refusal)) this.waiting.log(membership.queue, { reason: NO_ROOM_TO_PASS_ON });
    return { key, outcome: refusal ? "refused" : "copied" };
  }

  private async roomIn(target: Queue): Promise<number> {
    if (target.type === "public") return 0;
    if (target.maxSize === undefined) return Number.POSITIVE_INFINITY;
    return Math.max(0, target.maxSize - (await sizeOfQueue(this.context, target)));
  }

  /** The queue of this name, made ready to take messages from `source` without showing them to anyone new. */
  async targetFor(source: Queue, name: string): Promise<Queue> {
    const { application, principles, consistency } = source;
    const known = await this.queues.find(application, name);
    if (known?.holdsDeadLetters && narrowedTo(source, known) === known) return known;
    const { queue } = await this.queues.upsert(application, name, (current, existed) => {
      if (current.type === "public") return current;
      const inherited = existed ? {} : { principles, consistency, inheritsPrinciples: true };
      return narrowedTo(source, { ...current, ...inherited, holdsDeadLetters: true });
    });
    return queue;
  }

  private letterOf({ queue, group }: Membership, target: Queue, entry: Entry, message: Message): Forwarded {
    const previous = message.attributes?.deadLetter;
    const deadLetter: DeadLetter = {
      queue: queue.name,
      queueId: queue.id,
      group: group.name,
      groupId: group.id,
      partition: message.partition,
      messageId: message.id,
      reservedCount: entry.count,
      error: entry.error,
      failedAt: this.context.clock.now(),
      firstReservedAt: previous?.firstReservedAt ?? entry.firstSince ?? entry.since,
      earlier: previous && pastOf(message),
    };
    return {
      body: message.body,
      ttlSeconds:
        target.messageTtlSeconds ?? (keepsUntilDone(queue) ? UNTIL_DONE_DEAD_LETTER_SECONDS : message.ttlSeconds),
      attributes: { ...portableAttributes(message), deadLetter },
    };
  }
}

async function recordMove(tx: Transaction, { key, outcome }: Move): Promise<void> {
  const { ledger, now } = tx;
  const entry = await ledger.get(key);
  if (entry?.state !== "dying") return;
  if (outcome === "copied") return finishWith(tx, entry, "dead");
  if (outcome === "gone") return forgetGone(tx, entry);
  const until = now + Math.min(Math.max(ledger.delayedCount * RETRY_MS_PER_LETTER, MIN_RETRY_MS), MAX_RETRY_MS);
  ledger.record({ movesPutOffUntil: Math.max(until, ledger.figures.movesPutOffUntil ?? 0) });
  await ledger.set({ ...entry, until });
}
