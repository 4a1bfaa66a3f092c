import type { CatalogRecord } from "./records.ts";

/** A body that is stored apart from its messages. This is what a message keeps of it, and shows. */
export interface BlobRef {
  id: string;
  size: number;
  /** In hex. */
  sha256: string;
}

export const BLOB_ID = /^[0-9a-f]{32}$/;

/** Every chunk but a blob's last has this size. It is part of the data format. */
export const CHUNK_BYTES = 256 * 1024;

export const chunksIn = (size: number): number => Math.ceil(size / CHUNK_BYTES);

/** A queue's hold on a blob. The queue's ledger has the rest of it, under the same key. */
export interface Holder {
  key: string;
  queue: string;
  queueId: string;
}

/** Named by `blobNameOf`. It is stored as JSON, so a field's name is part of the data format. */
export interface BlobRecord extends CatalogRecord {
  /** What its chunks are stored under. An import can use an id again, but this is never reused. */
  content: string;
  /** No chunk has this number or a higher one. */
  chunks: number;
  /** Set once every chunk is stored. */
  whole?: BlobRef | undefined;
  /** Keeps it while it is being written, and until its first holder comes. */
  leasedUntil?: number | undefined;
  holders: Holder[];
  /** Its chunks are being removed. That is never undone. */
  isDying?: boolean | undefined;
}

/** An id means nothing in another application. */
export const blobNameOf = (application: string, id: string): string => `${application}/${id}`;

/**
 * What is stored as the body of a message that has a blob. Whatever knows nothing of blobs shows this, and not an empty
 * body. It is not JSON, so nothing takes it for the document.
 */
export const noticeOf = ({ id, size }: BlobRef): string =>
  `This message's body is a blob of ${size} bytes. Fetch it with GET /v1/{app}/{queue}/blobs/${id}`;
