import { cpus, totalmem, type } from "node:os";
import type { Lab } from "./lab.ts";
import { callWhile, forSeconds } from "./load.ts";
import { Missing } from "./missing.ts";
import { ProcessGauge, watchCores, watchSteal } from "./processes.ts";
import { judge, type ScenarioResult, type SeriesResult } from "./results.ts";
import { calmestRounds } from "./rounds.ts";
import { CONTROL, type Contender, type Sample, type Scenario, type Series } from "./scenario.ts";
import { median, spread } from "./statistics.ts";

/** V8 takes about five seconds to compile a server that gets a few hundred requests a second. */
const WARM_UP_RUNS = 6;

type Run = Sample & Pick<SeriesResult, "serverCores" | "clientCores" | "stolen">;

interface Entrant {
  series: Series;
  contender: Contender;
}

/** Warms every series up, measures them in turns, and then checks what they stored. */
export async function runScenario(scenario: Scenario, lab: Lab): Promise<ScenarioResult> {
  const { entrants, skipped } = await startAll(scenario, lab);
  const { seconds, quick } = lab.plan;
  const runs = scenario.once ? 1 : Math.min(lab.plan.runs, scenario.maxRuns ?? Infinity);

  if (!scenario.once) await lab.cassandra.warmUp(lab);
  if (!scenario.once) for (const { contender } of entrants) await warmUp(contender, seconds, quick ? 1 : WARM_UP_RUNS);
  for (const profiler of lab.profilers) await profiler.start();
  const rounds = await calmestRounds(runs, quick ? 0 : runs, async (round) => {
    const done: Run[] = [];
    for (const [place, { contender }] of turnsOf([...entrants.entries()], round)) {
      done[place] = await (scenario.once ? contender.run(seconds) : measure(contender, seconds, lab));
    }
    return done;
  });
  // Before the check, whose reads would add to the peak.
  const series = entrants.map((entrant, place) =>
    summarise(
      entrant,
      rounds.map((round) => round[place] as Run),
    ),
  );
  for (const profiler of lab.profilers) await profiler.save();
  for (const { series, contender } of entrants) await naming(series, contender.verify());

  return {
    title: scenario.title,
    date: new Date().toISOString(),
    hardware: describeHardware(),
    versions: lab.versions,
    plan: { runs, seconds, scale: lab.plan.scale },
    series,
    skipped,
    verdicts: scenario.targets.map((target) => judge(target, series)),
  };
}

/** Every other round goes backwards, so that no series always inherits the same neighbour's unfinished writes. */
const turnsOf = <T>(all: readonly T[], round: number): readonly T[] => (round % 2 ? all.toReversed() : all);

async function startAll(scenario: Scenario, lab: Lab): Promise<{ entrants: Entrant[]; skipped: string[] }> {
  const entrants: Entrant[] = [];
  const skipped: string[] = [];
  const { quick, series: pattern } = lab.plan;
  const isWanted = ({ name }: Series): boolean => pattern?.test(name) ?? !(quick && name.startsWith(CONTROL));
  for (const series of scenario.series.filter(isWanted)) {
    try {
      entrants.push({ series, contender: await naming(series, series.start(lab)) });
    } catch (error) {
      if (!(error instanceof Missing)) throw error;
      skipped.push(`${series.name}: ${error.message}`);
    }
  }
  return { entrants, skipped };
}

function naming<T>({ name }: Series, work: Promise<T>): Promise<T> {
  return work.catch((cause: Error) => {
    throw cause instanceof Missing ? cause : new Error(`${name}: ${cause.message}`, { cause });
  });
}

/** Goes by the time that so many runs should take, since some do a fixed amount of work however long that is. */
async function warmUp(contender: Contender, seconds: number, runs: number): Promise<void> {
  await callWhile(forSeconds(seconds * runs), 1, async () => {
    await contender.prepare?.();
    await contender.run(seconds);
  });
}

async function measure(contender: Contender, seconds: number, lab: Lab): Promise<Run> {
  await contender.prepare?.();
  await lab.cassandra.settle();
  const serverCores = watchCores(contender.server);
  const clientCores = watchCores(new ProcessGauge(process.pid));
  const stolen = watchSteal();
  const sample = await contender.run(seconds);
  return { ...sample, serverCores: serverCores(), clientCores: clientCores(), stolen: stolen() };
}

function summarise({ series: { name, unit }, contender }: Entrant, runs: Run[]): SeriesResult {
  const values = runs.map((run) => run.value);
  const medianOf = (figure: keyof Run): number | undefined => {
    const figures = runs.flatMap((run) => run[figure] ?? []);
    return figures.length > 0 ? median(figures) : undefined;
  };
  const peakBytes = contender.server?.peakBytes();
  return {
    name,
    unit,
    values,
    median: median(values),
    spread: values.length > 1 ? spread(values) : undefined,
    p50Ms: medianOf("p50Ms"),
    p99Ms: medianOf("p99Ms"),
    memoryMb: peakBytes && peakBytes / 1e6,
    serverCores: medianOf("serverCores"),
    clientCores: medianOf("clientCores"),
    stolen: medianOf("stolen"),
  };
}

function describeHardware(): string {
  const cores = cpus();
  return `${cores.length} cores of ${cores[0]?.model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB, ${type()}`;
}
