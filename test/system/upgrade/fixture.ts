import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { numbered, putGroup, queueWith } from "../../core/work/fixture.ts";
import { Api } from "../../helpers/api.ts";
import { type ServerProcess, spawnServer } from "../../helpers/process.ts";
import { buildVersion1 } from "../../helpers/releases.ts";
import { temporaryDirectory } from "../../helpers/stores.ts";

export const applicationKeys = { shop: ["key"] };

/** Starts a server of version 1. */
export function spawnVersion1(store: string, keys: Record<string, string[]>): Promise<ServerProcess> {
  const config = join(temporaryDirectory(), "pigeonhole.ini");
  const lines = Object.entries(keys).map(([name, [key]]) => `${name} = ${key}\n`);
  writeFileSync(config, `[application_keys]\n${lines.join("")}`);
  return spawnServer(["--store", store, "--config", config, "--push-allow", "127.0.0.1"], {
    pigeonhole: buildVersion1(),
  });
}

/** The same for one test, with the application "shop". */
export async function startVersion1(store: string) {
  const server = await spawnVersion1(store, applicationKeys);
  onTestFinished(async () => void (await server.stop("SIGKILL")));
  return { server, api: new Api(server.url, "shop", "Application key") };
}

/** A queue with two groups, and messages in every state. */
export async function workInProgress(api: Api) {
  const queue = await queueWith(api, [...numbered(600), { body: "delayed", delay: 1000 }], { message_ttl: 7200 });
  await putGroup(api, queue, "audit");
  await api.settle(queue, "ack", await api.reserve(queue, { n: 100, group: "audit" }));
  const reserved = await api.reserve(queue, { n: 400, timeout: 3000 });
  await api.settle(queue, "ack", reserved.slice(0, 10));
  await api.settle(queue, "release", reserved.slice(10, 20), { delay: 1000, error: "Not yet" });
  await api.settle(queue, "release", reserved.slice(20, 21), { dead: true, error: "Never" });
  return { queue, reserved: reserved.slice(21) };
}
