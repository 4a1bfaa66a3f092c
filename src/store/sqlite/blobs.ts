import type { BlobRecord } from "../../model/blob.ts";
import { checksumOfChunk, isIntactChunk } from "../chunk-checksum.ts";
import type { Collection, StoredBlobs } from "../store.ts";
import type { Connection } from "./connection.ts";

/** The collection that has the blobs' records. */
export const BLOBS = "blobs";
/** Deleting a chunk walks its pages, and holds up the posts that share the commit. */
const CHUNKS_PER_DELETE = 8;

export function sqliteBlobs(connection: Connection, records: Collection<BlobRecord>): StoredBlobs {
  const insert = connection.prepare<[string, number, number, Buffer]>("REPLACE INTO chunks VALUES (?, ?, ?, ?)");
  const select = connection
    .prepare<[string, number], [checksum: number, bytes: unknown]>(
      "SELECT checksum, bytes FROM chunks WHERE content = ? AND number = ?",
    )
    .raw();
  const removeSome = connection.prepare<[string]>(
    `DELETE FROM chunks WHERE rowid IN (SELECT rowid FROM chunks WHERE content = ? LIMIT ${CHUNKS_PER_DELETE})`,
  );

  return {
    areAllowed: async () => true,
    get: (name) => records.get(name),
    swap: (name, previous, next) => records.swap(name, previous, next),

    writeChunk(content, number, bytes) {
      const checksum = checksumOfChunk(content, number, bytes);
      connection.announce(bytes.length);
      return connection.write(() => {
        connection.takeSpace(bytes.length);
        insert.run(content, number, checksum, bytes);
      });
    },

    async readChunk(content, number) {
      const [checksum = 0, bytes] = (await connection.read(() => select.get(content, number))) ?? [];
      return isIntactChunk(content, number, bytes, checksum) ? bytes : undefined;
    },

    async removeChunks(content) {
      while (await connection.free(() => removeSome.run(content).changes === CHUNKS_PER_DELETE));
    },
  };
}
