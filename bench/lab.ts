import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { CassandraNode } from "../scripts/cassandra/node.ts";

export const fromRoot = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));

export interface Plan {
  runs: number;
  seconds: number;
  /** Multiplies every count of queues, messages, jobs and streams. */
  scale: number;
  /** Leaves out the controls and most of the warm-up, and keeps every round however disturbed. */
  quick?: boolean | undefined;
  /** Where our servers write CPU profiles, if they do. */
  series?: RegExp | undefined;
  profile?: string | undefined;
}

export interface Profiler {
  start(): Promise<void>;
  save(): Promise<void>;
}

export interface RunningCassandra {
  node: CassandraNode;
  contactPoint: string;
  /** The URL of a keyspace that has our tables. */
  store: string;
}

/** The node that scenarios share. It outlives each of them. */
export interface SharedCassandra {
  use(lab: Lab): Promise<RunningCassandra>;
  warmUp(lab: Lab): Promise<void>;
  settle(): Promise<void>;
  stop(): Promise<void>;
}

/** What one scenario works with. All that it starts here ends with it. */
export class Lab {
  readonly versions: Record<string, string> = { node: process.versions.node };
  readonly profilers: Profiler[] = [];
  private readonly cleanUps: (() => unknown)[] = [];
  private readonly shared = new Map<string, Promise<unknown>>();

  constructor(
    readonly scenario: string,
    readonly plan: Plan,
    private readonly scratch: string,
    readonly cassandra: SharedCassandra,
  ) {}

  /** A full-size count, scaled, in whole hundreds. */
  size(full: number): number {
    return Math.max(1, Math.round((full * this.plan.scale) / 100)) * 100;
  }

  directory(): string {
    const directory = mkdtempSync(join(this.scratch, `${this.scenario}-`));
    this.defer(() => rmSync(directory, { recursive: true, force: true }));
    return directory;
  }

  /** Makes something once for all the series that ask for it by this name. */
  share<T>(name: string, make: () => Promise<T>): Promise<T> {
    if (!this.shared.has(name)) this.shared.set(name, make());
    return this.shared.get(name) as Promise<T>;
  }

  notePackage(name: string): void {
    this.versions[name] = JSON.parse(readFileSync(fromRoot(`node_modules/${name}/package.json`), "utf8")).version;
  }

  defer(cleanUp: () => unknown): void {
    this.cleanUps.push(cleanUp);
  }

  async close(): Promise<void> {
    for (const cleanUp of this.cleanUps.toReversed()) {
      try {
        await cleanUp();
      } catch (error) {
        console.error(`Could not clean up after ${this.scenario}:`, error);
      }
    }
  }
}
