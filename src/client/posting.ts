import { foreignAnswer } from "./answers.ts";
import { Batcher } from "./batcher.ts";
import { randomHex } from "./bytes.ts";
import { amend, hasCode, isTransient, type PigeonholeError } from "./errors.ts";
import { onAbort } from "./timing.ts";
import type { Call, Transport } from "./transport.ts";
import type { Posted } from "./types.ts";

const MAX_BATCH_MESSAGES = 1000;
/** At three bytes a character, still well inside a server's default request limit. */
const MAX_BATCH_CHARACTERS = 2 * 1024 * 1024;

/** The kind of queue that a post creates, if there is none. */
export type Creation = keyof typeof CREATION_QUERIES;

const CREATION_QUERIES = {
  none: {},
  messages: { create: true },
  jobs: { create: true, retention: "until_done" },
};

/** One call's place in its queue's line. */
interface Post {
  /** Its messages as JSON, with commas between. */
  entries: string;
  count: number;
  /** A batch is never divided between requests, and its faults keep their indexes. */
  isBatch: boolean;
  creation: Creation;
  signal: AbortSignal | undefined;
  /** Set until `entries` is ready, or the call has failed. */
  encoding?: Promise<void> | undefined;
  isRejected?: boolean;
  resolve(posted: Posted[]): void;
  reject(error: unknown): void;
}

interface PostAnswer {
  messages: { key: string; partition: number; timestamp: string; duplicate?: boolean }[];
}

/** The key is what makes a retry safe. */
export const idempotencyHeader = (): Record<string, string> => ({ "idempotency-key": randomHex() });

/** Posts messages to the queues of one client. Each queue's are stored in call order, one request at a time. */
export class Poster {
  readonly #transport: Transport;
  readonly #batcher = new Batcher<Post>((waiting, path) => this.#sendNext(path, waiting));

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Stores one entry, in the same request as its neighbours in the line. It keeps its place while it is encoded. */
  post(path: string, entry: string | Promise<string>, creation: Creation, signal?: AbortSignal): Promise<Posted> {
    return this.#join(path, entry, { count: 1, isBatch: false, creation, signal }).then(([posted]) => posted as Posted);
  }

  /** Stores all of the entries or none. */
  postBatch(path: string, entries: string[], creation: Creation, signal?: AbortSignal): Promise<Posted[]> {
    return this.#join(path, entries.join(","), { count: entries.length, isBatch: true, creation, signal });
  }

  #join(
    path: string,
    entries: string | Promise<string>,
    { count, isBatch, creation, signal }: Pick<Post, "count" | "isBatch" | "creation" | "signal">,
  ): Promise<Posted[]> {
    let stopListening: (() => void) | undefined;
    const posted = new Promise<Posted[]>((resolve, reject) => {
      const post: Post = { entries: "", count, isBatch, creation, signal, resolve, reject };
      if (typeof entries === "string") post.entries = entries;
      else post.encoding = encode(post, entries);
      signal?.throwIfAborted();
      if (signal) stopListening = onAbort(signal, () => reject(signal.reason));
      this.#batcher.add(path, post);
    });
    return stopListening ? posted.finally(stopListening) : posted;
  }

  async #sendNext(path: string, waiting: Post[]): Promise<void> {
    if (waiting[0]?.encoding) return waiting[0].encoding;
    const batch = waiting.splice(0, batchLength(waiting));
    try {
      await this.#deliver(path, batch);
    } catch (error) {
      // Rejecting a post that has its result already does nothing.
      for (const post of batch) post.reject(error);
      // Those behind would only wait out the same outage, one batch after another.
      if (!isTransient(error)) return;
      const neverSent = amend(error, { maybeApplied: false });
      for (const post of waiting.splice(0)) post.reject(neverSent);
    }
  }

  /** A server refuses a whole batch for one bad entry, so this narrows a refusal down to the posts that earned it. */
  async #deliver(path: string, batch: Post[]): Promise<void> {
    const posts = batch.filter((post) => !post.isRejected && !post.signal?.aborted);
    if (posts.length === 0) return;
    try {
      await this.#send(path, posts);
    } catch (error) {
      // A smaller batch has a new idempotency key, so it is safe only if the first surely stored nothing.
      if (!hasCode(error, "invalid", "too_large", "queue_full", "storage_full") || error.maybeApplied) throw error;
      const blameless = posts.some((post) => post.isBatch) ? posts : rejectNamed(posts, error);
      if (blameless.length < posts.length) return this.#deliver(path, blameless);
      if (posts.length === 1) {
        // No room for one message means no room for those after it. They may well fit where a batch did not.
        if (posts[0]?.count === 1 && (error.code === "queue_full" || error.code === "storage_full")) throw error;
        return posts[0]?.reject(error);
      }
      const half = Math.ceil(posts.length / 2);
      await this.#deliver(path, posts.slice(0, half));
      await this.#deliver(path, posts.slice(half));
    }
  }

  async #send(path: string, posts: Post[]): Promise<void> {
    const abandonment = whenAllAbort(posts);
    const count = posts.reduce((sum, post) => sum + post.count, 0);
    const entries = posts.flatMap((post) => (post.count > 0 ? post.entries : []));
    const call: Call = {
      method: "POST",
      path,
      query: CREATION_QUERIES[posts[0]?.creation ?? "none"],
      headers: { "content-type": "application/json", ...idempotencyHeader() },
      // An instrumented fetch adds the trace of whichever call began the line. The null keeps it off others' messages.
      body: `{"messages":[${entries.join(",")}],"traceparent":null}`,
      signal: abandonment?.signal,
    };
    try {
      const results = await this.#transport.send(call, (response, server) =>
        readPosted(this.#transport, response, server, count),
      );
      let start = 0;
      for (const post of posts) {
        post.resolve(results.slice(start, start + post.count));
        start += post.count;
      }
    } finally {
      abandonment?.stopListening();
    }
  }
}

/** Resolves once the post has its entry, has failed, or has been aborted: the line need wait for it no longer. */
function encode(post: Post, entry: Promise<string>): Promise<void> {
  return new Promise((resolve) => {
    const finish = (): void => {
      stopListening();
      post.encoding = undefined;
      resolve();
    };
    const stopListening = onAbort(post.signal, finish);
    entry.then(
      (text) => {
        post.entries = text;
        finish();
      },
      (error: unknown) => {
        post.isRejected = true;
        post.reject(error);
        finish();
      },
    );
  });
}

export async function readPosted(
  transport: Transport,
  response: Response,
  server: string,
  count: number,
): Promise<Posted[]> {
  const { messages } = await transport.read<PostAnswer>(response, server, "messages");
  if (messages.length !== count) throw foreignAnswer(response, server);
  return messages.map(({ key, partition, timestamp, duplicate = false }) => ({
    id: key,
    partition,
    timestamp,
    duplicate,
  }));
}

function batchLength(waiting: Post[]): number {
  const [first] = waiting;
  let length = 0;
  let messages = 0;
  let characters = 0;
  for (const post of waiting) {
    messages += post.count;
    characters += post.entries.length;
    const fits = messages <= MAX_BATCH_MESSAGES && characters <= MAX_BATCH_CHARACTERS;
    const mayJoin = !post.encoding && post.creation === first?.creation;
    if (length > 0 && !(fits && mayJoin)) break;
    length++;
  }
  return length;
}

/** Rejects the posts that faults such as `3.body` point at, each with its own faults only. Returns the others. */
function rejectNamed(posts: Post[], error: PigeonholeError): Post[] {
  const faultsByIndex = new Map<number, Record<string, string>>();
  for (const [key, text] of Object.entries(error.faults)) {
    const [, index, field = "message"] = /^(\d+)(?:\.(.+))?$/.exec(key) ?? [];
    if (index) faultsByIndex.set(Number(index), { ...faultsByIndex.get(Number(index)), [field]: text });
  }
  for (const [index, faults] of faultsByIndex) posts[index]?.reject(amend(error, { faults }));
  return posts.filter((_, index) => !faultsByIndex.has(index));
}

/** A signal that aborts once nobody is left waiting for these posts. */
function whenAllAbort(posts: Post[]): { signal: AbortSignal; stopListening(): void } | undefined {
  if (!posts.every((post) => post.signal)) return undefined;
  const controller = new AbortController();
  let remaining = posts.length;
  const stops = posts.map((post) =>
    onAbort(post.signal, () => {
      if (--remaining === 0) controller.abort();
    }),
  );
  return {
    signal: controller.signal,
    stopListening() {
      for (const stop of stops) stop();
    },
  };
}
