import { LRUCache } from "lru-cache";
import { fail } from "../../model/errors.ts";
import type { LedgerRoot } from "../../store/store.ts";
import { sumOf } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { Allocation } from "../memory.ts";
import type { Membership } from "./group-rules.ts";
import type { ParsedTrees } from "./ledger/trees.ts";

/** What a character of a page becomes once it is parsed, and written again. */
const BYTES_PER_CHARACTER = 4;

/** The allocation could not grow. The attempt has changed nothing, and is made again once there is this much. */
export class LacksMemory extends Error {
  constructor(readonly bytes: number) {
    super("A ledger's pages need more memory");
  }
}

export interface PageRules {
  /** Whether others may run between pages. If they commit, a look that is not in line with them must start again. */
  yields: boolean;
  /** A commit limits how much it touches. A look does not, so it is refused beyond this. */
  maxBytes: number;
}

/** Reads the pages of one copy of a ledger, which keeps all that it has read, within the memory budget. */
export function ledgerPageReader(
  { store, scheduler }: Context,
  { queue, group }: Membership,
  allocation: Allocation,
  { yields, maxBytes }: PageRules,
): (page: number) => Promise<string | undefined> {
  let bytes = 0;
  return async (page) => {
    if (yields && scheduler.isDue) await scheduler.turn(allocation.account.key);
    const text = await store.ledgers.page(queue, group.id, page);
    bytes += (text?.length ?? 0) * BYTES_PER_CHARACTER;
    if (bytes > maxBytes)
      throw fail.tooLarge("request", "It would look at too much of the group's progress at once; ask for less");
    if (!allocation.tryEnsure(bytes)) throw new LacksMemory(2 * bytes);
    return text;
  };
}

/** In characters of pages, for one ledger and for all. */
const MAX_KEPT = 2 ** 20;
const MAX_KEPT_IN_ALL = 4 * MAX_KEPT;

/**
 * Keeps the pages that a ledger's last commits on this server used, already parsed. A busy ledger's next commit uses
 * mostly the same ones. They are good only for as long as the root is the one that the commit wrote.
 */
export class RecentPages {
  private readonly kept = new LRUCache<string, { root: LedgerRoot; parsed: ParsedTrees }>({
    maxSize: MAX_KEPT_IN_ALL,
    maxEntrySize: MAX_KEPT,
  });

  keep({ queue, group }: Membership, root: LedgerRoot, parsed: ParsedTrees): void {
    const bytes = sumOf(Object.values(parsed), (pages) => sumOf(pages.values(), (page) => page.bytes));
    if (bytes === 0) return;
    this.kept.set(`${queue.id} ${group.id}`, { root, parsed }, { size: bytes + (root.text?.length ?? 0) });
  }

  /** The caller may change them, so they are given out once. */
  take({ queue, group }: Membership, { version, text }: LedgerRoot): ParsedTrees | undefined {
    const key = `${queue.id} ${group.id}`;
    const kept = this.kept.get(key);
    this.kept.delete(key);
    return kept?.root.version === version && kept.root.text === text ? kept.parsed : undefined;
  }
}
