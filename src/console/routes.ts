// Addresses live in the fragment, which a browser never sends to the server.

export const TABS = ["overview", "jobs", "messages", "groups", "subscribers", "schedules", "settings"] as const;
export type Tab = (typeof TABS)[number];

export const UNFINISHED_STATES = ["ready", "reserved", "delayed", "retrying"] as const;
export const STATES = [...UNFINISHED_STATES, "dead"] as const;
export const ENDED_STATES = ["done", "cancelled"] as const;
export type State = (typeof STATES | typeof ENDED_STATES)[number];

/** What a list of jobs or messages is narrowed to. */
export interface Filter {
  /** What was typed in the search box. */
  find?: string | undefined;
  state?: State | undefined;
  group?: string | undefined;
}

export interface QueuesRoute {
  page: "queues";
  prefix: string;
}

export interface QueueRoute extends Filter {
  page: "queue";
  name: string;
  tab: Tab;
}

export type Route = QueuesRoute | QueueRoute;

function queryOf(fields: object): string {
  const given = Object.entries(fields).filter(([, value]) => value);
  return given.length > 0 ? `?${new URLSearchParams(given)}` : "";
}

export const queuesHref = (prefix = ""): string => `#/${queryOf({ prefix })}`;

export const queueHref = (name: string, tab: Tab = "overview", { state, group, find }: Filter = {}): string =>
  `#/queues/${encodeURIComponent(name)}/${tab}${queryOf({ state, group, find })}`;

/** An address that makes no sense leads to the list of queues. */
export function parseRoute(fragment: string): Route {
  const [, encodedName = "", tab, search] = /^#\/(?:queues\/([^/?]+)\/?([^/?]*))?(\?.*)?$/.exec(fragment) ?? [];
  const query = new URLSearchParams(search);
  const name = decodeName(encodedName);
  if (!name) return { page: "queues", prefix: query.get("prefix") ?? "" };
  // Version 1 had a tab for them, which may have been bookmarked.
  if (tab === "dead-letters") return { page: "queue", name, tab: "jobs", state: "dead" };
  return {
    page: "queue",
    name,
    tab: TABS.find((known) => known === tab) ?? "overview",
    state: [...STATES, ...ENDED_STATES].find((known) => known === query.get("state")),
    group: query.get("group") ?? undefined,
    find: query.get("find") ?? undefined,
  };
}

function decodeName(encoded: string): string | undefined {
  try {
    const name = decodeURIComponent(encoded);
    return name === "." || name === ".." ? undefined : name;
  } catch {
    return undefined;
  }
}
