import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { sha256Of } from "../../core/blobs/fixture.ts";
import { pigeonhole, Run, server, temporaryFile } from "../fixture.ts";

const FILE = randomBytes(3 * 2 ** 20);
const SUM = `${sha256Of(FILE)}  -\n`;

test("a large file or pipe is posted as a blob, which body, tail and work give back", async () => {
  const queue = await server.queue();
  const [fromFile] = await Promise.all([
    pigeonhole(["post", queue.name, "--file", await temporaryFile(FILE)]),
    pigeonhole(["post", queue.name, "--file", "-"], FILE),
  ]);
  const blob = (await queue.getMessage(fromFile.stdout.trim()))?.blob;
  const [body, raw, listed, jobs] = await Promise.all([
    new Run(["body", queue.name, fromFile.stdout.trim()], {}, '"$@" | sha256sum').finished,
    new Run(["tail", queue.name, "--raw", "-n", "1"], {}, '"$@" | head -c -1 | sha256sum').finished,
    pigeonhole(["tail", queue.name]),
    pigeonhole(["jobs", "list", queue.name]),
  ]);
  expect([body.stdout, raw.stdout]).toEqual([SUM, SUM]);
  for (const { stdout } of [listed, jobs]) expect(stdout).toContain(`(blob ${blob?.id}`);
  await pigeonhole(["post", queue.name, "--blob-id", blob?.id ?? ""]);
  expect((await pigeonhole(["work", queue.name, "--drain", "--", "sha256sum"])).stdout).toBe(SUM.repeat(3));
});

test("an upload that takes a while shows its progress", async () => {
  const run = new Run(["post", (await server.queue()).name, "--file", "-"]);
  run.process.stdin.write(FILE);
  await expect.poll(() => run.process.stdin.write("more") && run.stderr, { timeout: 20_000 }).toMatch(/^Sent 3.15 MB…/);
  run.process.stdin.end();
  expect((await run.finished).code).toBe(0);
});
