import type { BlobRecord } from "../../model/blob.ts";
import { fail } from "../../model/errors.ts";
import { mapConcurrently, oneTo } from "../../support/collections.ts";
import { checksumOfChunk, isIntactChunk } from "../chunk-checksum.ts";
import type { StoredBlobs } from "../store.ts";
import { GLOBAL } from "./levels.ts";
import type { Packing } from "./packing.ts";
import type { Session, Statement } from "./session.ts";

/** Queues with different homes can share a blob, so it is agreed across every data centre. */
const levels = GLOBAL;

/** Part of the data format: this many chunks share a Cassandra partition, and so a tombstone. */
const CHUNKS_PER_PART = 16;
const DELETES_AT_ONCE = 8;
/** A chunk is written once and deleted once. With these timestamps, a write that lands late stays deleted. */
const [WRITTEN, DELETED] = [1, 2];

const IN_PART = "content = ? AND part = ?";
const AT_CHUNK = `${IN_PART} AND number = ?`;
const keyOf = (content: string, number: number): unknown[] => [content, Math.floor(number / CHUNKS_PER_PART), number];

function swapOf(name: string, previous: BlobRecord | undefined, next: BlobRecord | undefined): Statement {
  const params = [name, previous?.revision ?? null];
  if (!next) return { query: "DELETE FROM blobs WHERE name = ? IF revision = ?", params };
  return {
    query: "UPDATE blobs SET revision = ?, value = ? WHERE name = ? IF revision = ?",
    params: [next.revision, JSON.stringify(next), ...params],
  };
}

export function cassandraBlobs(session: Session, packing: Packing): StoredBlobs {
  return {
    async areAllowed() {
      if (!packing.isOn) await packing.refresh();
      if (packing.isOn === undefined) throw fail.unavailable("The store cannot serve the request");
      return packing.isOn;
    },

    async get(name, copy) {
      const level = copy === "settled" ? levels.serial : levels.quorum;
      const [row] = await session.read<{ value: string }>("SELECT value FROM blobs WHERE name = ?", [name], level);
      return row && (JSON.parse(row.value) as BlobRecord);
    },

    swap: async (name, previous, next) => (await session.writeIf([swapOf(name, previous, next)], levels)).applied,

    writeChunk(content, number, bytes) {
      const query = `UPDATE chunks USING TIMESTAMP ${WRITTEN} SET checksum = ?, bytes = ? WHERE ${AT_CHUNK}`;
      const params = [checksumOfChunk(content, number, bytes), bytes, ...keyOf(content, number)];
      return session.write([{ query, params }], levels.quorum);
    },

    async readChunk(content, number) {
      const query = `SELECT checksum, bytes FROM chunks WHERE ${AT_CHUNK}`;
      const [row] = await session.read<{ checksum: number; bytes: unknown }>(
        query,
        keyOf(content, number),
        levels.quorum,
      );
      return row && isIntactChunk(content, number, row.bytes, row.checksum) ? row.bytes : undefined;
    },

    async removeChunks(content, count) {
      const query = `DELETE FROM chunks USING TIMESTAMP ${DELETED} WHERE ${IN_PART}`;
      await mapConcurrently(oneTo(Math.ceil(count / CHUNKS_PER_PART)), DELETES_AT_ONCE, (ordinal) =>
        session.write([{ query, params: [content, ordinal - 1] }], levels.quorum),
      );
    },
  };
}
