import type { MessageId } from "../../model/ids.ts";
import { CONFLICT, retryConflicts } from "../../store/conflicts.ts";
import { BLOBS_LEDGER, type Ledgers, type QueueRef } from "../../store/store.ts";
import { sumOf } from "../../support/collections.ts";
import { emptyTree, type TreeFormat, type TreeRoot } from "../work/ledger/nodes.ts";
import { StalePage, Tree } from "../work/ledger/tree.ts";

/**
 * One post's hold on a blob, in one partition. It is stored as JSON, so a field's name is part of the data format.
 */
export interface Reference {
  /** That of its holder in the blob's record. */
  key: string;
  blob: string;
  size: number;
  partition: number;
  /** Set until it is known what the post stored. Its messages, if there are any, are after this position. */
  after?: MessageId | undefined;
  ids: MessageId[];
  /** How many messages it counts for against stored bytes. With `ids`, how many of them were live at the last look. */
  count: number;
  /** It stays until then, messages or not. */
  until: number;
}

interface Summary {
  bytes: number;
}

interface Root extends Summary {
  tree: TreeRoot;
  /** When a sweep first found that the queue had been deleted. */
  goneAt?: number | undefined;
}

const ID_BYTES = 34;

const FORMAT: TreeFormat<Reference, Summary> = {
  leafItems: 64,
  leafBytes: 32 * 1024,
  summarise: (references) => ({ bytes: sumOf(references, ({ size, count }) => size * count) }),
  combine: (summaries) => ({ bytes: sumOf(summaries, ({ bytes }) => bytes) }),
  extraBytesOf: ({ ids }) => ids.length * ID_BYTES,
};

type References = Tree<Reference, Summary>;

const rootOf = (text: string | undefined): Root =>
  text ? (JSON.parse(text) as Root) : { bytes: 0, tree: emptyTree() };

/** A queue's references to blobs. */
export class ReferenceLedger {
  private readonly place: QueueRef;

  constructor(
    private readonly ledgers: Ledgers,
    queueId: string,
  ) {
    // It outlives the queue, and so the queue's home.
    this.place = { id: queueId, consistency: "very_strong", partitions: 1 };
  }

  /** The size of the blobs of the queue's messages. */
  async bytes(): Promise<number> {
    return rootOf((await this.ledgers.root(this.place, BLOBS_LEDGER)).text).bytes;
  }

  async exists(): Promise<boolean> {
    return (await this.ledgers.root(this.place, BLOBS_LEDGER)).text !== undefined;
  }

  /** The first references after a key, in key order. */
  after(key: string, limit: number): Promise<Reference[]> {
    const search = { fromKey: key, limit, mayMatch: () => true, matches: (each: Reference) => each.key > key };
    return this.use(false, (tree) => tree.find(search));
  }

  set(references: readonly Reference[]): Promise<void> {
    return this.use(true, async (tree) => {
      for (const reference of references) await tree.replace(reference.key, reference);
    });
  }

  /** Replaces or removes each reference, unless it has been changed since it was read. False if any had been. */
  swap(changes: readonly (readonly [previous: Reference, next: Reference | undefined])[]): Promise<boolean> {
    return this.use(true, async (tree) => {
      let isWhole = true;
      for (const [previous, next] of changes) {
        if (JSON.stringify(await tree.get(previous.key)) !== JSON.stringify(previous)) isWhole = false;
        else await tree.replace(previous.key, next);
      }
      return isWhole;
    });
  }

  /** Notes that the queue is gone, and returns when that was first noted. */
  markGone(now: number): Promise<number> {
    return this.use(true, async (_tree, root) => (root.goneAt ??= now));
  }

  drop(): Promise<void> {
    return this.ledgers.drop(this.place, BLOBS_LEDGER);
  }

  /** Runs a task on a copy, again and again until it had the latest. */
  private use<T>(commits: boolean, task: (tree: References, root: Root) => Promise<T>): Promise<T> {
    const { ledgers, place } = this;
    let tries = 0;
    return retryConflicts(async () => {
      const { version, text } = await ledgers.root(place, BLOBS_LEDGER, tries++ > 1);
      const root = rootOf(text);
      const tree = new Tree(FORMAT, root.tree, (page) => ledgers.page(place, BLOBS_LEDGER, page));
      try {
        const result = await task(tree, root);
        if (!commits) return result;
        const { root: top, pages } = tree.flush(version + 1);
        const next = JSON.stringify({ ...root, bytes: tree.summary.bytes, tree: top } satisfies Root);
        const change = { basedOn: version, root: next, pages, finished: [] };
        return (await ledgers.commit(place, BLOBS_LEDGER, change)) ? result : CONFLICT;
      } catch (error) {
        if (error instanceof StalePage) return CONFLICT;
        throw error;
      }
    });
  }
}
