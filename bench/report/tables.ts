import type { Plan } from "../lab.ts";
import type { ScenarioResult, SeriesResult, Verdict } from "../results.ts";

const figure = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export function withUnit(value: number | undefined, unit: string): string {
  if (value === undefined) return "";
  return `${figure.format(value)}${/^[×%]/.test(unit) ? "" : " "}${unit}`;
}

const percent = (fraction: number | undefined): string =>
  fraction === undefined ? "" : `${Math.round(fraction * 100)}%`;

/** Markdown, padded so that it reads well in a terminal too. */
function table(header: string[], rows: string[][]): string {
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => row[column]?.length ?? 0)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join(" | ")} |`;
  return [header, widths.map((width) => "-".repeat(width)), ...rows].map(line).join("\n");
}

const COLUMNS: Record<string, (series: SeriesResult) => string> = {
  Series: ({ name }) => name,
  Median: ({ median, unit }) => withUnit(median, unit),
  Spread: ({ spread }) => percent(spread),
  p50: ({ p50Ms }) => withUnit(p50Ms, "ms"),
  p99: ({ p99Ms }) => withUnit(p99Ms, "ms"),
  "Server memory": ({ memoryMb }) => withUnit(memoryMb, "MB"),
  "Server CPU": ({ serverCores }) => percent(serverCores),
  "Client CPU": ({ clientCores }) => percent(clientCores),
  Stolen: ({ stolen }) => percent(stolen),
};

/** Leaves out the columns that this scenario has nothing for. */
export function figuresTable({ series }: ScenarioResult): string {
  const columns = Object.entries(COLUMNS).filter(([, cellOf]) => series.some((one) => cellOf(one) !== ""));
  return table(
    columns.map(([heading]) => heading),
    series.map((one) => columns.map(([, cellOf]) => cellOf(one))),
  );
}

const outcomeOf = ({ met }: Verdict): string => (met === undefined ? "skipped" : met ? "met" : "**missed**");

export function targetsTable(results: readonly ScenarioResult[]): string {
  const rows = results.flatMap(({ title, verdicts }) =>
    verdicts.map((verdict, index) => {
      const { label, measured, must, bound, unit } = verdict;
      const target = `${must} ${withUnit(bound, unit)}`;
      return [index === 0 ? title : "", label, withUnit(measured, unit), target, outcomeOf(verdict)];
    }),
  );
  return table(["Work", "Figure", "Measured", "Target", "Outcome"], rows);
}

export const skippedNotes = (results: readonly ScenarioResult[]): string[] =>
  results.flatMap(({ title, skipped }) => skipped.map((reason) => `Skipped in "${title}": ${reason}.`));

export function describePlan({ runs, seconds, scale }: Plan): string {
  const size = scale === 1 ? "full size" : `${scale} times the counts that the titles give`;
  return `Each series gets a warm-up and ${runs} timed ${runs === 1 ? "run" : "runs"} of ${seconds} s, at ${size}.`;
}
