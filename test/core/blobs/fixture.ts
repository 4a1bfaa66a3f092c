import { hash, randomBytes } from "node:crypto";
import { expect } from "vitest";
import { type BlobRecord, type BlobRef, CHUNK_BYTES } from "../../../src/model/blob.ts";
import type { Store } from "../../../src/store/store.ts";
import type { Api, Call } from "../../helpers/api.ts";

/** Anything larger than a kilobyte is a blob. */
export const SMALL_BODIES = { maxBodyBytes: 1000 };

/** Two whole chunks and a part of a third. */
export const BYTES = randomBytes(2 * CHUNK_BYTES + 1234);

export const sha256Of = (bytes: Uint8Array): string => hash("sha256", bytes);

/** Comparing large buffers element by element takes seconds. */
export async function expectBytes(response: Response | Promise<Response>, bytes: Buffer, status = 200): Promise<void> {
  const answer = await response;
  const got = Buffer.from(await answer.arrayBuffer());
  expect([answer.status, got.length, sha256Of(got)]).toEqual([status, bytes.length, sha256Of(bytes)]);
}

export interface PostedBlob {
  /** As a path has it. */
  address: string;
  blob: BlobRef;
}

export async function postBlob(api: Api, queue: string, query = "", call: Call = {}): Promise<PostedBlob> {
  const [{ key, partition }] = (await api.ok("POST", `${queue}/messages?${query}`, { body: BYTES, ...call })).messages;
  const address = `${partition}:${key}`;
  return { address, blob: (await api.ok("GET", `${queue}/${address}`)).messages[0].blob };
}

/** Notes where a server writes blobs, so that a test can ask the real store what is still there. Pass `wrap` as `wrapStore`. */
export class BlobWatch {
  private readonly names = new Map<string, string>();
  private readonly chunks: [content: string, number: number][] = [];
  private store: Store | undefined;

  readonly wrap = (store: Store): Store => {
    this.store = store;
    const { blobs } = store;
    const swap = (name: string, previous: BlobRecord | undefined, next: BlobRecord | undefined) => {
      if (next) this.names.set(next.content, name);
      return blobs.swap(name, previous, next);
    };
    const writeChunk = (content: string, number: number, bytes: Buffer) => {
      this.chunks.push([content, number]);
      return blobs.writeChunk(content, number, bytes);
    };
    return { ...store, blobs: { ...blobs, swap, writeChunk } };
  };

  /** How many records and chunks the store has for an application. */
  async stored({ application }: Api): Promise<{ blobs: number; chunks: number }> {
    const { blobs } = this.store as Store;
    const isOwn = (name = ""): boolean => name.startsWith(`${application}/`);
    const records = [...new Set(this.names.values())].filter(isOwn).map((name) => blobs.get(name));
    const chunks = this.chunks
      .filter(([content]) => isOwn(this.names.get(content)))
      .map((at) => blobs.readChunk(...at));
    const countOf = async (reads: Promise<unknown>[]) => (await Promise.all(reads)).filter(Boolean).length;
    return { blobs: await countOf(records), chunks: await countOf(chunks) };
  }
}

export const NOTHING = { blobs: 0, chunks: 0 };
export const ONE_BLOB = { blobs: 1, chunks: 3 };
