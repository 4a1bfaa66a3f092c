import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { Plan } from "./lab.ts";
import type { Target } from "./scenario.ts";

export interface SeriesResult {
  name: string;
  unit: string;
  /** One for each run. Every other figure but the memory is a median of the runs. */
  values: number[];
  median: number;
  spread?: number | undefined;
  p50Ms?: number | undefined;
  p99Ms?: number | undefined;
  memoryMb?: number | undefined;
  serverCores?: number | undefined;
  clientCores?: number | undefined;
  /** The share of the machine's CPU time that a hypervisor took. */
  stolen?: number | undefined;
}

export interface Verdict extends Pick<Target, "label" | "must" | "bound"> {
  /** "×" for a ratio. */
  unit: string;
  /** Both are undefined if a series was skipped. */
  measured?: number | undefined;
  met?: boolean | undefined;
}

export interface ScenarioResult {
  title: string;
  date: string;
  hardware: string;
  versions: Record<string, string>;
  plan: Omit<Plan, "profile">;
  series: SeriesResult[];
  skipped: string[];
  verdicts: Verdict[];
}

/** By scenario name. */
export type Results = Record<string, ScenarioResult>;

const COMPARISONS: Record<Target["must"], (measured: number, bound: number) => boolean> = {
  "at least": (measured, bound) => measured >= bound,
  over: (measured, bound) => measured > bound,
  "at most": (measured, bound) => measured <= bound,
  under: (measured, bound) => measured < bound,
};

export function judge({ label, of, against, memory, must, bound }: Target, series: readonly SeriesResult[]): Verdict {
  const own = series.find(({ name }) => name === of);
  const rivals = series.filter(({ name }) => against?.includes(name)).map(({ median }) => median);
  const unit = against ? "×" : memory ? "MB" : (own?.unit ?? "");
  const figure = memory ? own?.memoryMb : own?.median;
  if (figure === undefined || (against && rivals.length === 0)) return { label, must, bound, unit };
  const measured = against ? figure / Math.max(...rivals) : figure;
  return { label, must, bound, unit, measured, met: COMPARISONS[must](measured, bound) };
}

export const loadResults = (file: string): Results => (existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : {});

/** Replaces one scenario's result, or with undefined removes it, and keeps the others. */
export function saveResult(file: string, name: string, result: ScenarioResult | undefined): void {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, `${JSON.stringify({ ...loadResults(file), [name]: result }, null, 2)}\n`);
}
