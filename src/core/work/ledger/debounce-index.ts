import type { Entry } from "./entry.ts";
import type { TreeFormat } from "./nodes.ts";
import type { Tree } from "./tree.ts";

/** It is stored as JSON, so a field's name is part of the data format. */
export interface DebounceRecord {
  key: string;
  entry: string;
}

export const DEBOUNCE_RECORDS: TreeFormat<DebounceRecord, object> = {
  leafItems: 128,
  summarise: () => ({}),
  combine: () => ({}),
};

/** For each debounce key, its latest entry, for as long as that has not been reserved. */
export class DebounceIndex {
  constructor(private readonly records: Tree<DebounceRecord, object>) {}

  latest(key: string): string | undefined {
    return this.records.getNow(key)?.entry;
  }

  /** Follows a change to an entry. `stored` is undefined if it is new, and `entry` if it has gone. */
  change(stored: Entry | undefined, entry: Entry | undefined): void {
    if (entry?.debounce && !stored?.debounce) {
      this.records.replaceNow(entry.debounce.key, { key: entry.debounce.key, entry: entry.key });
    } else if (stored?.debounce && !entry?.debounce && this.latest(stored.debounce.key) === stored.key) {
      this.records.replaceNow(stored.debounce.key, undefined);
    }
  }
}
