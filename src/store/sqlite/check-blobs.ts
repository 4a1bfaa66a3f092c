import type { Database } from "better-sqlite3";
import { type BlobRecord, chunksIn } from "../../model/blob.ts";
import { isIntactChunk } from "../chunk-checksum.ts";
import { BLOBS } from "./blobs.ts";
import { matches } from "./row-checksum.ts";

type RecordRow = [name: string, revision: string, value: string, checksum: number | null];
type ChunkRow = [number: number, checksum: number, bytes: unknown];

/** Says which whole blobs lack a chunk, or have one that fails its checksum. A damaged record is reported with the others. */
export function* damagedBlobs(database: Database): Generator<string> {
  const records = database
    .prepare<[string], RecordRow>("SELECT name, revision, value, checksum FROM records WHERE collection = ?")
    .raw();
  const chunks = database
    .prepare<[string], ChunkRow>("SELECT number, checksum, bytes FROM chunks WHERE content = ?")
    .raw();
  for (const [name, revision, value, checksum] of records.iterate(BLOBS)) {
    if (checksum === null || !matches([BLOBS, name, revision], value, checksum)) continue;
    const { content, whole, holders, isDying } = JSON.parse(value) as BlobRecord;
    if (!whole || isDying) continue;
    let intact = 0;
    for (const [number, sum, bytes] of chunks.iterate(content))
      if (isIntactChunk(content, number, bytes, sum)) intact++;
    if (intact === chunksIn(whole.size)) continue;
    const queues = [...new Set(holders.map(({ queue }) => JSON.stringify(queue)))].join(", ") || "no queue";
    yield `The blob ${name} is damaged, and goes once its messages are deleted. They are in ${queues}`;
  }
}
