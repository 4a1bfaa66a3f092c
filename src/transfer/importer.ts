import type { Core } from "../core/core.ts";
import { changeMoves } from "../core/work/move-list.ts";
import { MAX_PARTITIONS } from "../model/limits.ts";
import type { QueueRef } from "../store/store.ts";
import { withTaskPool } from "../support/task-pool.ts";
import { BlobImporter } from "./blobs.ts";
import { importClaims } from "./claims.ts";
import { decodeLines } from "./codec.ts";
import { FORMAT, type LineOf, Totals } from "./format.ts";
import { importEntries, importGroup, importOutcomes } from "./groups.ts";
import { importMessages } from "./logs.ts";
import { importSchedules } from "./schedules.ts";
import { Staging } from "./staging.ts";

const BYTES_AT_ONCE = 8 * 2 ** 20;
/** Counting every line as at least this large also bounds how many are written at once. */
const MIN_LINE_WEIGHT = BYTES_AT_ONCE / 64;

type DataLine = LineOf<
  "queue" | "group" | "entries" | "outcomes" | "schedules" | "moves" | "messages" | "head" | "claims"
>;

export interface ImportOptions {
  /** Whether an application that has no queues gives way to an exported one of its name. */
  replaceEmpty?: boolean | undefined;
  onProgress?(totals: Totals): void;
}

export interface ImportReport {
  totals: Totals;
  /** False if the store had all of this export already. */
  changed: boolean;
}

/** Reads an export to its end, and throws if it is not whole. */
export async function checkExport(
  input: AsyncIterable<Buffer>,
  onProgress?: (totals: Totals) => void,
): Promise<Totals> {
  const totals = new Totals();
  for await (const { line } of decodeLines(input)) {
    totals.add(line);
    onProgress?.(totals);
  }
  return totals;
}

/** Adds an export to a store. Servers see none of it until all has been read, and a run that fails can be repeated. */
export async function importStore(
  core: Core,
  input: AsyncIterable<Buffer>,
  { replaceEmpty = false, onProgress }: ImportOptions = {},
): Promise<ImportReport> {
  const totals = new Totals();
  const lines = decodeLines(input);
  const { line: header } = (await lines.next()).value as { line: LineOf<typeof FORMAT> };
  const staging = new Staging(core, header.id, replaceEmpty);
  const blobs = new BlobImporter(core);

  const storing = withTaskPool(BYTES_AT_ONCE, async (submit) => {
    for await (const { line, bytes } of lines) {
      if (line.type === "application") await staging.addApplication(line.record);
      else if (line.type === "key") await staging.addKey(line.record);
      else if (line.type !== FORMAT && line.type !== "end" && !staging.isDataStored) {
        if (line.type === "queue") blobs.noteQueue(line.record);
        if (line.type === "chunk") await blobs.addChunk(line);
        else if (line.type === "blob") await blobs.complete(line);
        else
          await submit(targetOf(line), Math.max(bytes, MIN_LINE_WEIGHT), () => storeLine(core, staging, blobs, line));
      }
      totals.add(line);
      onProgress?.(totals);
    }
  });
  // Should this fail, the blobs go when their leases end.
  await storing.finally(() => blobs.close().catch(() => {}));
  return { totals, changed: await staging.publish() };
}

/** Lines with one target must be stored in order. */
function targetOf(line: DataLine): string {
  if (line.type === "queue") return `${line.record.application}/${line.record.name}`;
  if (line.type === "schedules" || line.type === "moves") return `${line.queue} ${line.type}`;
  return "group" in line ? `${line.queue} group ${line.group}` : `${line.queue} partition ${line.partition}`;
}

async function storeLine(core: Core, staging: Staging, blobs: BlobImporter, line: DataLine): Promise<void> {
  if (line.type === "queue") return staging.addQueue(line.record);
  const id = await staging.ids.of(line.queue);
  // Whatever a queue's own consistency, its data must be there for every data centre when the import ends.
  const queue: QueueRef = { id, consistency: "very_strong", partitions: MAX_PARTITIONS };
  switch (line.type) {
    case "group":
      return importGroup(core.store, queue, line);
    case "entries":
      return importEntries(core.store, queue, line);
    case "outcomes":
      return importOutcomes(core.store, queue, line);
    case "schedules":
      return importSchedules(core.store, queue, line);
    case "moves":
      return void (await changeMoves(core.store.ledgers, queue, () => line.tasks));
    case "messages":
      for (const message of line.messages) {
        const { attributes } = message;
        if (attributes?.deadLetter || attributes?.via) message.attributes = await staging.ids.translate(attributes);
      }
      await blobs.addReferences(id, line);
      return importMessages(core, queue, line);
    case "head":
      return core.store.logs.restore(queue, line.partition, line, []);
    case "claims":
      return importClaims(core, queue, line);
  }
}
