import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { constants, setPriority } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { randomName } from "../../src/model/ids.ts";
import { bodyAt, entryOf } from "../bodies.ts";
import { fromRoot, type Lab } from "../lab.ts";
import { latencyOf } from "../load.ts";
import { Missing } from "../missing.ts";
import { NOISES, type NoiseKind } from "../noise/kinds.ts";
import { startProcess } from "../processes.ts";
import type { Contender, Scenario, Series, Target } from "../scenario.ts";
import { Http } from "../systems/http.ts";
import { newHome } from "../systems/pigeonhole.ts";

const POSTS_PER_SECOND = 100;
/** A run is this many times the usual length, because a p99 rests on a hundredth of the posts. */
const LENGTH = 8;
/** The quiet tenant has these open before the noise begins. It opens more if they are all busy. */
const CONNECTIONS = 20;
const HEAP_MB = 256;
/** What a tenant that asks for too much may be told. `closed` is a connection that was cut off. */
const EXPECTED = /^(20\d|408|413|429|503|closed)$/;

/** Posts on a timetable, without waiting for answers, so that a stall delays many posts and not just one. */
async function timePosts(post: (index: number) => Promise<unknown>, count: number): Promise<number[]> {
  const timed: Promise<number>[] = [];
  const startedAt = performance.now();
  for (let index = 0; index < count; index++) {
    await sleep(Math.max(0, startedAt + (index * 1000) / POSTS_PER_SECOND - performance.now()));
    const postedAt = performance.now();
    const milliseconds = post(index).then(() => performance.now() - postedAt);
    // A failure is reported below, once all are sent.
    milliseconds.catch(() => {});
    timed.push(milliseconds);
  }
  return Promise.all(timed);
}

/** A real tenant has a machine of its own, so this one gets only the CPU that the server leaves. */
function lowerPriority(pid: number): void {
  if (process.platform === "linux") execFileSync("chrt", ["--all-tasks", "--idle", "--pid", "0", String(pid)]);
  else setPriority(pid, constants.priority.PRIORITY_LOW);
}

async function startBeside(lab: Lab, kinds: readonly NoiseKind[]): Promise<Contender> {
  if (lab.plan.quick && kinds.length === 1) throw new Missing("a quick run has only all of them together");
  const [quietKey, noisyKey] = [randomName(16), randomName(16)];
  const config = join(lab.directory(), "pigeonhole.ini");
  writeFileSync(config, `[application_keys]\nquiet = ${quietKey}\nnoisy = ${noisyKey}\n`);
  const { store } = await newHome(lab, "sqlite");
  const serve = [fromRoot("dist/cli/main.js"), "serve", "--port", "0", "--store", store, "--config", config];
  const server = await startProcess(
    lab,
    process.execPath,
    [`--max-old-space-size=${HEAP_MB}`, ...serve],
    /"url":"([^"]+)"/,
  );
  const url = server.announced;

  const noiseArgs = [
    "--import",
    "tsx",
    fromRoot("bench/noise/main.ts"),
    new URL(url).port,
    "noisy",
    noisyKey,
    ...kinds,
  ];
  const { child } = await startProcess(lab, process.execPath, noiseArgs, /^(ready)$/);
  lowerPriority(child.pid as number);
  const tell = async (command: "start" | "stop"): Promise<Record<string, number>> => {
    child.send(command);
    return (await once(child, "message", { signal: AbortSignal.timeout(120_000) }))[0];
  };

  const http = new Http(lab, url, { authorization: `Application ${quietKey}` });
  await http.json("POST", "/v1/quiet", { queue_name: "q" });
  const post = (index: number): Promise<unknown> =>
    http.json("POST", "/v1/quiet/q", { messages: [entryOf(bodyAt(index))] });
  let posted = 0;
  let outcomes: Record<string, number> = {};

  return {
    server: server.gauge,
    async run(seconds) {
      // Until a new connection has sent a request no one knows whose it is, so it waits behind the other tenant's.
      await Promise.all(Array.from({ length: CONNECTIONS }, () => http.text("GET", "/v1/quiet/q/stats")));
      await tell("start");
      const milliseconds = await timePosts(post, Math.ceil(seconds * LENGTH * POSTS_PER_SECOND));
      outcomes = await tell("stop");
      posted += milliseconds.length;
      const latency = latencyOf(milliseconds);
      return { value: latency.p99Ms, ...latency };
    },
    async verify() {
      const { size } = await http.json<{ size: number }>("GET", "/v1/quiet/q/stats");
      if (size !== posted) throw new Error(`The quiet tenant has ${size} of its ${posted} messages`);
      if (!Object.keys(outcomes).every((outcome) => EXPECTED.test(outcome))) {
        throw new Error(`The noisy tenant was answered ${JSON.stringify(outcomes)}`);
      }
    },
  };
}

const beside = (name: string, ...kinds: NoiseKind[]): Series => ({
  name: `Beside ${name}`,
  unit: "ms",
  start: (lab) => startBeside(lab, kinds),
});

const everything = beside("all of them", ...(Object.keys(NOISES) as NoiseKind[]));
const series = [
  beside("posts of 15 MiB", "largest"),
  beside("the costliest posts of other shapes", "posts"),
  beside("the largest reads and filters", "reads"),
  beside("reserves, stats and listings", "work"),
  beside("1,500 listeners who do not read", "listeners"),
  beside("400 busy connections", "flood"),
  beside("stalled readers and senders", "stalls"),
  everything,
];

const p99Of = ({ name }: Series): Target => ({
  label: `p99 ${name.replace("Beside", "beside")}`,
  of: name,
  must: "under",
  bound: 100,
});

export const noisyNeighbour: Scenario = {
  name: "noisy-neighbour",
  title: `A post beside a noisy tenant, with a heap of ${HEAP_MB} MB`,
  maxRuns: 3,
  series,
  targets: [
    ...series.map(p99Of),
    { label: "server memory beside all of them", of: everything.name, memory: true, must: "under", bound: 600 },
  ],
};
