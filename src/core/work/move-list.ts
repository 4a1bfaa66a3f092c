// A dead-letter queue's move tasks are one document in the store's ledgers, with the newest first.
// It is stored as JSON, so a field's name is part of the data format.

import type { Queue, Scope } from "../../model/records.ts";
import { CONFLICT, retryConflicts } from "../../store/conflicts.ts";
import { type Ledgers, MOVES_LEDGER, type QueueRef } from "../../store/store.ts";

export const MOVE_STATES = ["running", "completed", "cancelled", "failed"] as const;

/** Moves a dead-letter queue's messages to other queues, in the background. */
export interface MoveTask {
  id: string;
  state: (typeof MOVE_STATES)[number];
  /** With none, each letter goes back to the queue in which it failed. */
  destination?: string | undefined;
  perSecond?: number | undefined;
  /** That of the key which started it. The task reaches no queue that the key could not. */
  scope: Scope;
  startedAt: number;
  /** When its next step may begin. A server that begins one puts this off, which keeps the others out. */
  nextAt: number;
  moved: number;
  /** How many messages there were at the start. It moves no more, so letters that fail again are not chased for ever. */
  total: number;
  failure?: "no-destination" | "no-origin" | "denied" | undefined;
}

const parse = (text: string | undefined): MoveTask[] =>
  text === undefined ? [] : (JSON.parse(text) as { tasks: MoveTask[] }).tasks;

export async function movesFrom(ledgers: Ledgers, queue: Queue): Promise<MoveTask[]> {
  return queue.holdsDeadLetters ? parse((await ledgers.root(queue, MOVES_LEDGER)).text) : [];
}

/** `change` is run again if another server got there first. If it returns undefined, so does this, and nothing changes. */
export function changeMoves(
  ledgers: Ledgers,
  queue: QueueRef,
  change: (tasks: MoveTask[]) => MoveTask[] | undefined,
): Promise<MoveTask[] | undefined> {
  return retryConflicts(async () => {
    const { version, text } = await ledgers.root(queue, MOVES_LEDGER);
    const tasks = change(parse(text));
    if (!tasks) return undefined;
    const commit = { basedOn: version, root: JSON.stringify({ tasks }), pages: new Map(), finished: [] };
    return (await ledgers.commit(queue, MOVES_LEDGER, commit)) ? tasks : CONFLICT;
  });
}
