// Each queue that has blobs has a timer of its own, whose name says enough to find them once the queue is gone.

import type { Queue } from "../../model/records.ts";
import type { QueueName, QueueRef, Store } from "../../store/store.ts";
import { overriding } from "../../support/overriding.ts";

/** The application of these timers. No real one has a space in its name. */
export const SWEEPS = "blob sweeps";

export type SweptQueue = Pick<Queue, "application" | "name" | "id">;

/** The name is JSON, and part of the data format. */
export const sweepTimerOf = ({ application, name, id }: SweptQueue): QueueName => ({
  application: SWEEPS,
  name: JSON.stringify({ application, name, id }),
});

/**
 * The same store, which tells `onRemoval` once messages may have left a queue that has blobs. That only makes the sweep
 * prompt, so nothing that removes a message need know of blobs, or wait for them.
 */
export function noticingRemovals(store: Store, onRemoval: (queue: SweptQueue) => void): Store {
  const { logs, ledgers } = store;
  const noticed = <T>(queue: QueueRef & Partial<Queue>, removal: Promise<T>): Promise<T> =>
    queue.hasBlobs ? removal.finally(() => onRemoval(queue as Queue)) : removal;
  return {
    ...store,
    logs: overriding(logs, {
      revise: (queue, ...rest) => noticed(queue, logs.revise(queue, ...rest)),
      remove: (queue, ...rest) => noticed(queue, logs.remove(queue, ...rest)),
      truncate: (queue, ...rest) => noticed(queue, logs.truncate(queue, ...rest)),
    }),
    ledgers: overriding(ledgers, {
      commit(queue, ledger, change, onRemoving) {
        const commit = ledgers.commit(queue, ledger, change, onRemoving);
        return change.finished.length > 0 ? noticed(queue, commit) : commit;
      },
    }),
    discard: (queue) => noticed(queue, store.discard(queue)),
  };
}
