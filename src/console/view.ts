import type { Queue, QueueInfo, QueueStats } from "../client/index.ts";
import type { Right } from "../client/types.ts";
import type { Route } from "./routes.ts";
import type { Session } from "./session.ts";

export const DEFAULT_GROUP = "default";

/** A subscriber's progress is a group in the stats, which only the server works. */
export const isPushGroup = (name: string): boolean => name.startsWith("push/");

/** One page. It is given a signal when it is made, and stops all its work when that aborts. */
export interface View {
  title: string;
  element: HTMLElement;
  /** Follows a change of address in place. False if the address is another page's. */
  navigate?(route: Route): boolean;
}

/** What the page of a queue last learned. */
export interface Snapshot {
  info: QueueInfo;
  /** What the key may do on this queue. */
  rights: readonly Right[];
  /** Undefined if the key may not see them. */
  stats: QueueStats | undefined;
}

/** What a tab of a queue's page is given. */
export interface TabContext {
  session: Session;
  queue: Queue;
  /** Aborts when the tab is left. */
  signal: AbortSignal;
  /** Whether the key has all these rights on the queue. The tab is made again if that changes. */
  may(...rights: Right[]): boolean;
  latest(): Snapshot;
  /** Calls `listener` now, and with each later snapshot while the tab is open. */
  watch(listener: (snapshot: Snapshot) => void): void;
  /** Asks for a new snapshot without waiting for the next one. */
  refresh(): void;
}
