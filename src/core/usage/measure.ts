import { type Content, sizeOf } from "../../model/message.ts";
import type { Queue } from "../../model/records.ts";
import type { QueueRef, Store } from "../../store/store.ts";
import { sumOfVolumes } from "../../store/volumes.ts";
import { mapConcurrently, oneTo, sumOf } from "../../support/collections.ts";
import { ReferenceLedger } from "../blobs/reference-ledger.ts";
import { groupsOf, isPushGroup } from "../work/group-rules.ts";
import { keptBytesIn } from "../work/ledger/root.ts";

/** About what a store adds to each message, so that tiny ones are not free. */
export const OVERHEAD_BYTES = 200;

/** What messages count for against an application's limit. */
export const storedBytesOf = (messages: readonly Content[]): number =>
  sumOf(messages, (message) => sizeOf(message) + OVERHEAD_BYTES + (message.attributes?.blob?.size ?? 0));

export interface QueueUsage {
  messages: number;
  bytes: number;
  /** When expiry may next have changed it. */
  changesAt: number;
}

/** Everything of a queue's that counts against the limit. */
export async function measureQueue(
  { logs, ledgers }: Store,
  queue: QueueRef & Pick<Queue, "groups" | "hasBlobs">,
): Promise<QueueUsage> {
  const volumes = await mapConcurrently(oneTo(queue.partitions), 4, (partition) => logs.volume(queue, partition));
  const { count, bytes, nextExpiry } = sumOfVolumes(volumes);
  const groups = groupsOf(queue).filter((group) => !isPushGroup(group));
  const roots = await mapConcurrently(groups, 4, ({ id }) => ledgers.root(queue, id));
  const keptBytes = sumOf(roots, ({ text }) => keptBytesIn(text));
  const blobBytes = queue.hasBlobs ? await new ReferenceLedger(ledgers, queue.id).bytes() : 0;
  return { messages: count, bytes: bytes + count * OVERHEAD_BYTES + keptBytes + blobBytes, changesAt: nextExpiry };
}
