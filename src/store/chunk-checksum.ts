import { crc32 } from "node:zlib";

/** It covers the chunk's place too, so that one chunk cannot pass for another. */
export const checksumOfChunk = (content: string, number: number, bytes: Buffer): number =>
  crc32(bytes, crc32(`${content} ${number}`));

export const isIntactChunk = (content: string, number: number, bytes: unknown, checksum: number): bytes is Buffer =>
  Buffer.isBuffer(bytes) && checksumOfChunk(content, number, bytes) === checksum;
