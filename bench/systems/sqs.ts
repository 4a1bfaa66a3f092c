// Two servers of SQS's API, and one client for both. AWS's SDK would take more of the machine than either server.

import { spawnSync } from "node:child_process";
import { createHmac, hash } from "node:crypto";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "../../scripts/cassandra/ports.ts";
import { jarsOf } from "../../scripts/cassandra/toolchain.ts";
import { fromRoot, type Lab } from "../lab.ts";
import { Missing } from "../missing.ts";
import { type ProcessGauge, startProcess } from "../processes.ts";
import { Http } from "./http.ts";
import { fillHome, newHome, startPigeonhole } from "./pigeonhole.ts";

export interface SqsServer {
  server: ProcessGauge;
  call<Result>(action: string, members: object): Promise<Result>;
}

const SIGNED_HEADERS = "host;x-amz-date;x-amz-target";
const hmac = (key: Buffer, text: string): Buffer => createHmac("sha256", key).update(text).digest();

function clientOf(
  lab: Lab,
  server: ProcessGauge,
  url: string,
  { id, secret }: { id: string; secret: string },
): SqsServer {
  const http = new Http(lab, url);
  const { host } = new URL(url);
  const keys = new Map<string, Buffer>();
  return {
    server,
    async call(action, members) {
      const [body, target] = [JSON.stringify(members), `AmazonSQS.${action}`];
      const date = new Date().toISOString().replace(/[-:]|\.\d+/g, "");
      const scope = `${date.slice(0, 8)}/us-east-1/sqs/aws4_request`;
      const key = keys.get(scope) ?? scope.split("/").reduce(hmac, Buffer.from(`AWS4${secret}`));
      keys.set(scope, key);
      const headers = `host:${host}\nx-amz-date:${date}\nx-amz-target:${target}\n`;
      const canonical = `POST\n/\n\n${headers}\n${SIGNED_HEADERS}\n${hash("sha256", body)}`;
      const signature = hmac(key, `AWS4-HMAC-SHA256\n${date}\n${scope}\n${hash("sha256", canonical)}`).toString("hex");
      const answer = await http.text("POST", "/", body, {
        authorization: `AWS4-HMAC-SHA256 Credential=${id}/${scope}, SignedHeaders=${SIGNED_HEADERS}, Signature=${signature}`,
        "content-type": "application/x-amz-json-1.0",
        "x-amz-date": date,
        "x-amz-target": target,
      });
      return JSON.parse(answer || "{}");
    },
  };
}

export async function pigeonholeAsSqs(lab: Lab): Promise<SqsServer> {
  const home = await newHome(lab, "sqlite");
  const key = await fillHome(home, ({ applications }) => applications.createSigningKey(home.application));
  const { server, url } = await startPigeonhole(lab, home);
  return clientOf(lab, server, url, key);
}

const elasticMqSettings = (port: number): string => `
rest-sqs { bind-hostname = "127.0.0.1", bind-port = ${port} }
node-address { host = "127.0.0.1", port = ${port} }
rest-stats.enabled = false
`;

/** With its default settings, under which messages are only in memory. */
export async function elasticMq(lab: Lab): Promise<SqsServer> {
  if (spawnSync("mvn", ["--version"]).status !== 0) throw new Missing("mvn is not installed");
  const jars = await jarsOf("ElasticMQ", fromRoot("bench/servers/elasticmq.pom.xml"));
  lab.versions.elasticmq = /elasticmq-server_[\d.]+-([\d.]+)\.jar/.exec(readdirSync(jars).join())?.[1] ?? "unknown";
  const settings = join(lab.directory(), "elasticmq.conf");
  const port = await freePort(["127.0.0.1"]);
  writeFileSync(settings, elasticMqSettings(port));
  const args = [`-Dconfig.file=${settings}`, "-cp", join(jars, "*"), "org.elasticmq.server.Main"];
  const { gauge } = await startProcess(lab, "java", args, /ElasticMQ server .* started/);
  return clientOf(lab, gauge, `http://127.0.0.1:${port}`, { id: "MADEUP", secret: "made-up" });
}
