import { type Command, Option } from "commander";
import {
  type Client,
  type JobState,
  type JobStatus,
  type ListedJob,
  type Message,
  PigeonholeError,
  type Queue,
} from "../../client/index.ts";
import { inflateJob } from "../../client/job-encoding.ts";
import { monotonicSeconds } from "../../client/timing.ts";
import { STATES } from "../../core/work/status.ts";
import { mapConcurrently } from "../../support/collections.ts";
import { addressOf, distinctAddresses } from "./addresses.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { CommandError, EXIT } from "./errors.ts";
import { describeBlob, plural, printLine, printNotice, printTable, report, timeOf } from "./output.ts";
import { redrive } from "./redrive.ts";
import { count, oneOf, seconds } from "./values.ts";

const LISTED_BY_DEFAULT = 100;
const MAX_PAGE = 1000;
const CELL_CHARACTERS = 60;
/** Under the idle timeouts of common proxies. */
const LONGEST_POLL_SECONDS = 25;
const LOOKUPS_AT_ONCE = 16;
const KEEP_RESULT = "`post --keep-result 1h` keeps a job's status once it has ended.";

type GroupOptions = CommonOptions & { group?: string };
type ListOptions = GroupOptions & { state: JobState; limit: number; all?: boolean };

export function addJobsCommand(program: Command): void {
  const jobs = program.command("jobs").description("list jobs by state, and run, retry or cancel them");
  const inGroup = (usage: string, description: string): Command =>
    jobs.command(usage).description(description).option("--group <name>", "the group, if not the default one");
  remoteAction(
    inGroup("list <queue>", "list the jobs that are in one state")
      .addOption(oneOf(new Option("--state <state>", "which to list").default("ready"), STATES))
      .option("-n, --limit <n>", "the most to list", count, LISTED_BY_DEFAULT)
      .addOption(new Option("--all", "list them all").conflicts("limit")),
    list,
  );
  remoteAction(
    inGroup("status <queue> <id>", "show how a job stands").option(
      "--wait <time>",
      "wait this long for it to end",
      seconds,
    ),
    showStatus,
  );
  remoteAction(inGroup("promote <queue> <ids...>", "run delayed or retrying jobs now"), promote);
  remoteAction(
    jobs.command("retry <queue> [ids...]").description("send every group's dead jobs back, by default all"),
    redrive,
  );
  remoteAction(
    jobs.command("cancel <queue> <ids...>").description("delete jobs, and stop any that are running"),
    cancel,
  );
}

async function list(client: Client, { state, group, limit, all, json }: ListOptions, name: string): Promise<void> {
  const wanted = all ? Number.POSITIVE_INFINITY : limit;
  let [listed, cursor]: [number, string | undefined] = [0, undefined];
  do {
    const page = await client.queue(name).jobs({ state, group, cursor, limit: Math.min(wanted - listed, MAX_PAGE) });
    if (json) for (const job of page.jobs) await printLine(JSON.stringify(job));
    else if (page.jobs.length > 0) await printJobs(page.jobs);
    listed += page.jobs.length;
    cursor = page.more ? page.cursor : undefined;
  } while (cursor !== undefined && listed < wanted);
  if (cursor !== undefined) printNotice("There may be more. --all lists them.");
  if (listed > 0 || json) return;
  await printLine(`No job in ${name} is ${state}.`);
  if (group === undefined) await mentionOtherGroups(client.queue(name));
}

async function mentionOtherGroups(queue: Queue): Promise<void> {
  // It is only a hint, and stats need the right to consume.
  const stats = await queue.stats().catch(() => undefined);
  const others = stats?.groups.map(({ name }) => name).filter((name) => name !== "default") ?? [];
  if (others.length > 0) printNotice(`That is in the default group. --group takes these too: ${others.join(", ")}`);
}

async function printJobs(jobs: readonly ListedJob[]): Promise<void> {
  const rows: (string | number)[][] = [];
  for (const job of jobs) {
    const { attempts, nextTryAt, endedAt, message, result, lastError } = job;
    const time = nextTryAt ?? endedAt;
    const content = message ? await textOf(message) : result === null ? "" : JSON.stringify(result);
    rows.push([addressOf(job), attempts, time ? timeOf(time) : "-", startOf(content), startOf(lastError ?? "")]);
  }
  const { endedAt, state } = jobs[0] ?? {};
  await printTable(
    ["ID", "ATTEMPTS", endedAt ? "ENDED" : "NEXT TRY", state === "done" ? "RESULT" : "BODY", "LAST ERROR"],
    rows,
  );
}

async function textOf(message: Message): Promise<string> {
  if (message.blob) return describeBlob(message.blob);
  const { body } = message;
  return typeof body === "string" ? body : inflateJob(body).catch(() => `(${plural(body.length, "byte")}, not text)`);
}

/** As much as fits in a cell. It is copied, so that a large body can be let go. */
function startOf(text: string): string {
  const characters = [...text.slice(0, 2 * CELL_CHARACTERS + 1)];
  return characters.slice(0, CELL_CHARACTERS).join("") + (characters.length > CELL_CHARACTERS ? "…" : "");
}

const hasEnded = ({ state }: JobStatus): boolean => state === "done" || state === "dead" || state === "cancelled";

async function showStatus(
  client: Client,
  options: GroupOptions & { wait?: number },
  name: string,
  id: string,
): Promise<void> {
  const status = await statusOf(client.queue(name), id, options);
  if (options.wait !== undefined && status.state !== "done")
    process.exitCode = hasEnded(status) ? EXIT.failed : EXIT.tryLater;
  if (options.json) return printLine(JSON.stringify(status));
  const { state, attempts, nextTryAt, endedAt, progress, result, lastError } = status;
  await printLine(`${addressOf(status)} is ${state}, with ${plural(attempts, "attempt")}.`);
  if (nextTryAt) await printLine(`Next try: ${timeOf(nextTryAt)}`);
  if (endedAt) await printLine(`Ended: ${timeOf(endedAt)}`);
  if (progress !== null) await printLine(`Progress: ${JSON.stringify(progress)}`);
  if (result !== null) await printLine(`Result: ${JSON.stringify(result)}`);
  if (lastError !== null) for (const line of `Last error: ${lastError}`.split("\n")) await printLine(line);
}

async function statusOf(
  queue: Queue,
  id: string,
  { group, wait = 0 }: { group?: string; wait?: number },
): Promise<JobStatus> {
  const deadline = monotonicSeconds() + wait;
  let status = await queue.status(id, { group });
  if (!status) {
    throw new CommandError(
      EXIT.notFound,
      "There is no such job, or it has ended and its status is not kept.",
      `Give the id that it was posted with, as PARTITION:ID. ${KEEP_RESULT}`,
    );
  }
  for (let left = wait; left > 0 && !hasEnded(status); left = deadline - monotonicSeconds()) {
    status = await queue.status(id, { group, waitSeconds: Math.min(Math.ceil(left), LONGEST_POLL_SECONDS) });
    if (!status) throw new CommandError(EXIT.notFound, "The job has ended, but how is not recorded.", KEEP_RESULT);
  }
  return status;
}

async function promote(client: Client, options: GroupOptions, name: string, ids: string[]): Promise<void> {
  const result = await client.queue(name).promote(distinctAddresses(ids), { group: options.group });
  const { promoted, skipped } = result;
  if (skipped > 0) process.exitCode = EXIT.failed;
  const others = skipped > 0 ? ` Skipped ${skipped}, neither delayed nor retrying.` : "";
  await report(options, result, `Made ${plural(promoted, "job")} ready.${others}`);
}

async function cancel(client: Client, options: CommonOptions, name: string, given: string[]): Promise<void> {
  const queue = client.queue(name);
  const ids = distinctAddresses(given);
  // A delete does not say whether there was anything to delete.
  const exists = await mapConcurrently(ids, LOOKUPS_AT_ONCE, (id) => isStored(queue, id));
  const found = ids.filter((_, index) => exists[index]);
  await queue.cancel(found);
  const missing = ids.length - found.length;
  if (missing > 0) {
    process.exitCode = EXIT.failed;
    printNotice(
      `Not found: ${plural(missing, "id")}. Give each as PARTITION:ID. To delete a dead job, name its dead-letter queue.`,
    );
  }
  await report(options, { cancelled: found.length, missing }, `Cancelled ${plural(found.length, "job")}.`);
}

/** A message that is too damaged to read can still be deleted. */
async function isStored(queue: Queue, id: string): Promise<boolean> {
  try {
    return (await queue.getMessage(id)) !== undefined;
  } catch (error) {
    if (error instanceof PigeonholeError && "Damaged" in error.faults) return true;
    throw error;
  }
}
