import { execFile, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { serverForTest } from "../../helpers/server.ts";
import { temporaryDirectory } from "../../helpers/stores.ts";

const VARIES = /^(key|token|timestamp|oldest_age|.+_(id|at|until))$/;
const END_OF_EXAMPLE = "--- end of example ---";
const cannotRun = spawnSync("jq", ["--version"]).status !== 0 && process.env.CI !== "true";

test
  .skipIf(cannotRun)
  .each(["work-queues", "status", "ordering", "schedules", "live-reads", "tracing", "blobs", "browser-identity"])(
  "the commands in docs/guides/%s.md succeed in order, and answer as it shows",
  async (name) => {
    const { url } = await serverForTest("memory", { applicationKeys: { demo: ["key"] } });
    const env = { ...process.env, SERVER: url, APP: `${url}/v1/demo`, AUTH: "Authorization: Application key" };
    const page = readFileSync(`docs/guides/${name}.md`, "utf8");
    const examples = [...page.matchAll(/```sh\n([^`]+)```(?:\s+```json\n([^`]+)```)?/g)];
    const script = examples
      .map(([, commands = ""]) => `${commands.replaceAll("curl ", "curl -sS --fail -w '\\n' ")}echo ${END_OF_EXAMPLE}`)
      .join("\n");
    const options = { env, cwd: temporaryDirectory() };
    const { stdout } = await promisify(execFile)("bash", ["-e", "-o", "pipefail", "-c", script], options);
    const outputs = stdout.split(END_OF_EXAMPLE);

    expect.hasAssertions();
    for (const [index, [, , shown]] of examples.entries()) {
      if (shown === undefined) continue;
      const expected = JSON.parse(shown, (field, value) =>
        VARIES.test(field) && value !== null ? expect.any(value.constructor) : value,
      );
      expect(JSON.parse(outputs[index]?.trim().split("\n").at(-1) ?? "")).toMatchObject(expected);
    }
  },
);
