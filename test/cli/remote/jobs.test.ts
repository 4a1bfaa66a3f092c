import { expect, test } from "vitest";
import { numbered } from "../../client/fixture.ts";
import { serverForTest } from "../../helpers/server.ts";
import { StoreTap } from "../../helpers/store-tap.ts";
import { jsonLines, pigeonhole, server } from "../fixture.ts";

const jobs = (...args: string[]) => pigeonhole(["jobs", ...args]);
const ID = "1305a610fd5911f1a301bf75afac13d1";

test("a retrying job is listed with its error, shown, and run now", async () => {
  const queue = await server.queue();
  const { id } = await queue.enqueue("resize", "x".repeat(20_000));
  await queue.release(await queue.reserve(), { delaySeconds: 3600, error: "\x1b[2JNo disk\n  at save" });
  const [listed, none, shown] = await Promise.all([
    jobs("list", queue.name, "--state", "Retrying"),
    jobs("list", queue.name),
    jobs("status", queue.name, id, "--wait", "0"),
  ]);
  expect(listed.stdout).toMatch(
    /^ID +ATTEMPTS +NEXT TRY +BODY +LAST ERROR\n1:\w+ +1 +\S+Z +\{"task":"resize".*x… +\\u001b\[2JNo disk\\n/,
  );
  expect(none.stdout).toBe(`No job in ${queue.name} is ready.\n`);
  expect(shown.stdout).toMatch(
    /^1:\w+ is retrying, with 1 attempt.\nNext try: \S+Z\nLast error: \\u001b.*\n {2}at save\n$/,
  );
  expect(shown.code).toBe(5);

  const promoted = await jobs("promote", queue.name, id, ID);
  expect(promoted).toMatchObject({ code: 1, stdout: "Made 1 job ready. Skipped 1, neither delayed nor retrying.\n" });
  expect(await queue.stats()).toMatchObject({ ready: 1, retrying: 0 });
});

test("a listing stops at its limit and says so, or goes through every page", async () => {
  const queue = await server.queue();
  await queue.postBatch(numbered(1000).map((body) => ({ body })));
  await queue.post("last");
  const [some, all] = await Promise.all([
    jobs("list", queue.name, "-n", "2", "--json"),
    jobs("list", queue.name, "--all", "--json"),
  ]);
  expect([jsonLines(some.stdout).length, some.stderr]).toEqual([2, expect.stringContaining("--all")]);
  expect(jsonLines(all.stdout).slice(1000)).toMatchObject([{ state: "ready", message: { body: "last" } }]);
});

test("dead jobs are counted, and retried by the ids that are listed", async () => {
  const queue = await server.queue();
  await queue.postBatch([{ body: "a" }, { body: "b" }]);
  await queue.release(await queue.reserve({ count: 2 }), { dead: true, error: "Bad" });
  const [stats, listed] = await Promise.all([
    pigeonhole(["stats", queue.name]),
    jobs("list", queue.name, "--state", "dead"),
  ]);
  expect(stats.stdout).toContain("It has 2 dead letters.");
  await jobs("retry", queue.name, listed.stdout.match(/^(\S+) +1 +\S+Z +b +Bad$/m)?.[1] ?? "none");
  expect(await queue.reserve({ count: 2 })).toMatchObject([{ body: "b" }]);
});

test("a dead job is also retried by the id that it was posted with, in whichever group it died", async () => {
  const queue = await server.queue({ partitions: 2 });
  const headers = { authorization: `Bearer ${server.key}` };
  await fetch(`${server.url}/v1/${server.application}/${queue.name}/groups/audit`, { method: "PUT", headers });
  const [, { id }] = await queue.postBatch(["a", "b"].map((body) => ({ body, partition: 2 })));
  expect(await jobs("retry", queue.name, `2:${id}`)).toMatchObject({ code: 1, stdout: "Sent 0 messages back.\n" });
  await queue.release(await queue.reserve({ count: 2, group: "audit" }), { dead: true });
  expect((await jobs("list", queue.name, "--state", "dead")).stderr).toContain("--group takes these too: audit");
  const retried = await jobs("retry", queue.name, `2:${id}`, `2:${id.toUpperCase()}`);
  expect(retried).toEqual({ code: 0, stdout: "Sent 1 message back.\n", stderr: "" });
  expect(await queue.reserve({ count: 2, group: "audit" })).toMatchObject([{ body: "b" }]);
});

test("status says so when the job that it waits for ends and keeps no status", async () => {
  const tap = new StoreTap();
  const own = await serverForTest("memory", { wrapStore: tap.wrap });
  const api = await own.newApplication();
  const queue = await api.createQueue();
  const [{ key: id }] = await api.post(queue, "job");
  const held = await api.reserve(queue);
  const looked = tap.next(({ method }) => method === "logs.get");
  const connection = ["--url", own.url, "--app", api.application, "--key", api.key];
  const waiting = jobs("status", queue, id, "--wait", "5m", ...connection);
  await looked;
  await api.settle(queue, "ack", held);
  expect(await waiting).toMatchObject({ code: 3, stderr: expect.stringContaining("The job has ended") });
});

test("status waits for a job's end, and its exit code says how that went", async () => {
  const queue = await server.queue();
  const post = async () => (await pigeonhole(["post", queue.name, "job", "--keep-result", "1h"])).stdout.trim();
  const [done, cancelled] = [await post(), await post()];
  const waiting = [done, cancelled].map((id) => jobs("status", queue.name, id, "--wait", "5m"));
  const cancelling = await jobs("cancel", queue.name, cancelled, cancelled.toUpperCase(), ID, "--json");
  expect(cancelling).toMatchObject({ code: 1, stdout: '{"cancelled":1,"missing":1}\n' });
  const [{ reservationId }] = await queue.reserve();
  await queue.ack([reservationId], { results: { [reservationId]: { pages: 3 } } });
  expect(await Promise.all([...waiting, jobs("status", queue.name, ID)])).toMatchObject([
    { code: 0, stdout: expect.stringMatching(/is done.*\nResult: \{"pages":3\}\n$/s) },
    { code: 1, stdout: expect.stringContaining("is cancelled") },
    { code: 3, stderr: expect.stringContaining("--keep-result") },
  ]);
});

test("an unknown group is refused, with where to find the others", async () => {
  const refusal = await jobs("list", (await server.queue()).name, "--group", "audit");
  expect(refusal).toMatchObject({ code: 3, stderr: expect.stringContaining("pigeonhole stats") });
});
