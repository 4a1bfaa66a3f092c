import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { Command, InvalidArgumentError } from "commander";
import { whenOrphaned } from "../scripts/cassandra/orphans.ts";
import { fromRoot, Lab, type Plan } from "./lab.ts";
import { writeDocs } from "./report/docs.ts";
import { describePlan, figuresTable, skippedNotes, targetsTable } from "./report/tables.ts";
import { loadResults, type ScenarioResult, saveResult } from "./results.ts";
import { runScenario } from "./runner.ts";
import type { Scenario } from "./scenario.ts";
import { SCENARIOS } from "./scenarios/index.ts";
import { Cassandra } from "./systems/cassandra.ts";

const FULL: Plan = { runs: 7, seconds: 1, scale: 1 };
const QUICK: Plan = { runs: 2, seconds: 0.2, scale: 0.02, quick: true };

interface Options extends Partial<Plan> {
  only?: Scenario[];
  quick?: boolean;
  directory: string;
  results?: string;
  writeDocs?: boolean;
  saved?: boolean;
}

function positive(text: string): number {
  if (!(Number(text) > 0 && Number.isFinite(Number(text)))) throw new InvalidArgumentError("It must be above 0.");
  return Number(text);
}

function scenariosNamed(names: string): Scenario[] {
  return names.split(",").map((name) => {
    const scenario = SCENARIOS.find((known) => known.name === name.trim());
    if (!scenario) throw new InvalidArgumentError(`There is no scenario "${name}": see --help.`);
    return scenario;
  });
}

const command = new Command("npm run bench --")
  .description("Measures Pigeonhole beside its peers. It starts every server itself.")
  .option("--only <names>", "these scenarios, separated by commas", scenariosNamed)
  .option("--series <pattern>", "only the series whose names match", (pattern) => new RegExp(pattern))
  .option("--quick", "short runs at a fiftieth of the size, without Cassandra unless --only names it")
  .option("--runs <count>", `timed runs of each series (default: ${FULL.runs})`, (text) => Math.ceil(positive(text)))
  .option("--seconds <seconds>", `the length of a run (default: ${FULL.seconds})`, positive)
  .option("--scale <factor>", "multiplies the counts of queues, messages, jobs and streams", positive)
  .option("--profile <directory>", "write a CPU profile of our server's timed runs in each scenario")
  .option("--directory <path>", "where the servers keep their data: not a RAM disk", ".cache/bench")
  .option("--results <file>", "where results are kept (default: full.json or trial.json in .cache/bench)")
  .option("--write-docs", "put the results into docs/reference/performance.md, its chart and bench/README.md")
  .option("--saved", "measure nothing, and use the results that are kept")
  .addHelpText(
    "after",
    `\nScenarios:\n${SCENARIOS.map(({ name, title }) => `  ${name.padEnd(24)}${title}`).join("\n")}`,
  )
  .parse();

const options = command.opts<Options>();
const base = options.quick ? QUICK : FULL;
const { runs = base.runs, seconds = base.seconds, scale = base.scale, profile, series } = options;
const plan: Plan = { ...base, runs, seconds, scale, series, profile: profile && resolve(profile) };
const isShortened = plan.quick || runs < FULL.runs || seconds < FULL.seconds || series !== undefined;
const isTrial = isShortened || scale !== 1 || profile !== undefined;
if (isTrial && options.writeDocs) command.error("--write-docs takes only full runs, without --profile.");
const file = options.results ?? fromRoot(`.cache/bench/${isTrial ? "trial" : "full"}.json`);
const chosen = options.only ?? SCENARIOS.filter((scenario) => !(options.quick && scenario.needsCassandra));

if (!options.saved) await measureAll();
const results = savedResults(chosen);
if (results.length === 0) command.error(`${file} has no results for these scenarios.`);
console.log(`\n${[targetsTable(results), ...skippedNotes(results)].join("\n")}\n\nThe results are in ${file}`);
if (options.writeDocs) writeDocs(savedResults(SCENARIOS), fromRoot(""));

function savedResults(scenarios: readonly Scenario[]): ScenarioResult[] {
  const saved = loadResults(file);
  return scenarios.flatMap(({ name }) => saved[name] ?? []);
}

async function measureAll(): Promise<void> {
  execFileSync(process.execPath, [fromRoot("scripts/build.js"), "--if-stale"], { stdio: "inherit" });
  console.log(describePlan(plan));
  if (options.quick && !options.only)
    console.log("Quick mode leaves out Cassandra and the controls, and its figures are rough.");

  mkdirSync(options.directory, { recursive: true });
  const scratch = mkdtempSync(join(resolve(options.directory), "run-"));
  const forget = whenOrphaned("sh", "-c", 'sleep 1; rm -rf "$0"', scratch);
  const cassandra = new Cassandra(join(scratch, "cassandra"));
  for (const scenario of chosen) {
    // Even an idle node would take some of the machine.
    if (!scenario.needsCassandra) await cassandra.stop();
    await measureOne(scenario, new Lab(scenario.name, plan, scratch, cassandra));
  }
  await cassandra.stop();
  rmSync(scratch, { recursive: true, force: true });
  forget();
}

async function measureOne(scenario: Scenario, lab: Lab): Promise<void> {
  console.log(`\n${scenario.name}: ${scenario.title}`);
  const startedAt = performance.now();
  try {
    const result = await runScenario(scenario, lab);
    saveResult(file, scenario.name, result);
    const took = `${Math.round((performance.now() - startedAt) / 1000)} s`;
    if (result.series.length > 0) console.log(`${figuresTable(result)}\nRead back and checked. It took ${took}.`);
    for (const note of skippedNotes([result])) console.log(note);
  } catch (error) {
    console.error(`${scenario.name} failed:`, error);
    saveResult(file, scenario.name, undefined);
    process.exitCode = 1;
  } finally {
    await lab.close();
  }
}
