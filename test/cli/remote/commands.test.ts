import { describe, expect, test } from "vitest";
import { bodiesIn, numbered } from "../../client/fixture.ts";
import { CuttableLink } from "../../client/proxy.ts";
import { jsonLines, pigeonhole, Run, server, temporaryFile } from "../fixture.ts";

describe("queues", () => {
  test("are created, updated and listed", async () => {
    const created = await pigeonhole("queues create shop-a --message-ttl 2h --max-size 9 --paused --json".split(" "));
    expect(jsonLines(created.stdout)).toMatchObject([{ name: "shop-a", messageTtlSeconds: 7200, paused: true }]);

    await pigeonhole(["queues", "update", "shop-a", "--no-paused", "--max-size", "", "--partitions", "2"]);
    const queue = server.client().queue("shop-a");
    expect(await queue.info()).toMatchObject({ paused: false, maxSize: null, messageTtlSeconds: 7200 });

    await queue.post("one");
    const { stdout } = await pigeonhole(["queues", "--prefix", "shop-"]);
    expect(stdout).toMatch(/^NAME +MESSAGES +PARTITIONS +TYPE .*\nshop-a +1 +2 +user +strong +\d{4}-\S+Z\n$/);
  });

  test("show their settings", async () => {
    const queue = await server.queue({ messageTtlSeconds: 90, principles: ["sub:1", "sub:2"] });
    const [text, json, missing] = await Promise.all([
      pigeonhole(["queues", "info", queue.name]),
      pigeonhole(["queues", "info", queue.name, "--json"]),
      pigeonhole(["queues", "info", "missing"]),
    ]);
    expect(text.stdout).toContain(`go to ${queue.name}.dead.`);
    expect(text.stdout).toMatch(/^principles +sub:1,sub:2$.*^message-ttl +90s$.*^max-size +-$.*^paused +false$/ms);
    expect(json.stdout).toBe(`${JSON.stringify(await queue.info())}\n`);
    expect(missing.code).toBe(3);
  });

  test("take a limit for each key, and posts take keys", async () => {
    const created = await pigeonhole("queues create keyed --max-reserved-per-key 2 --json".split(" "));
    expect(jsonLines(created.stdout)).toMatchObject([{ maxReservedPerKey: 2 }]);
    await pigeonhole("post keyed first --debounce-key d --delay 1h".split(" "));
    await pigeonhole("post keyed last --work-key w --debounce-key d --delay 1h --debounce-max 0.1".split(" "));
    expect(await server.client().queue("keyed").reserve({ waitSeconds: 30 })).toMatchObject([
      { body: "last", workKey: "w" },
    ]);
    expect((await pigeonhole(["stats", "keyed"])).stdout).toMatch(/DEBOUNCED\ndefault.* 1\n$/);
  });

  test("keep work until it is done, and stats shows what expired all the same", async () => {
    const created = await pigeonhole("queues create patient --retention until_done --json".split(" "));
    expect(jsonLines(created.stdout)).toMatchObject([{ retention: "until_done" }]);
    await server.client().queue("patient").post("brief", { ttlSeconds: 1 });
    const stats = async () => (await pigeonhole(["stats", "patient"])).stdout;
    await expect.poll(stats).toMatch(/LAPSED +EXPIRED\ndefault( +0){5} +1\n$/);

    const updated = await pigeonhole("queues update patient --retention ttl --json".split(" "));
    expect(jsonLines(updated.stdout)).toMatchObject([{ retention: "ttl" }]);
  });

  test("are purged and deleted from a script only with --yes", async () => {
    const queue = await server.queue();
    await queue.post("precious");
    expect(await pigeonhole(["queues", "delete", queue.name], "y\n")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("--yes"),
    });
    expect(await bodiesIn(queue)).toEqual(["precious"]);
    await pigeonhole(["queues", "purge", queue.name, "--yes"]);
    expect(await bodiesIn(queue)).toEqual([]);
    await pigeonhole(["queues", "delete", queue.name, "-y"]);
    await expect(queue.info()).rejects.toMatchObject({ code: "queue_not_found" });
  });
});

describe("post", () => {
  test("takes an argument with its options, or a file byte for byte", async () => {
    const queue = server.client().queue("made by post");
    const labels = ["--metadata", "a=1", "--metadata", "b=x=y", "--content-type", "text/plain"];
    const { stdout } = await pigeonhole(["post", queue.name, "héllo", "--create", ...labels]);
    const metadata = { a: "1", b: "x=y" };
    expect(await queue.getMessage(stdout.trim())).toMatchObject({ body: "héllo", contentType: "text/plain", metadata });

    const bytes = Uint8Array.of(0xff, 0xfe, 0x0d, 0x0a, 0);
    await pigeonhole(["post", queue.name, "--file", await temporaryFile(Buffer.from(bytes))]);
    expect(await bodiesIn(queue)).toEqual(["héllo", bytes]);
  });

  test("gives a file saved on Windows the same lines as a clean one", async () => {
    const queue = await server.queue();
    const lines = numbered(2500).map((number) => `café 📬 ${number}`);
    const file = await temporaryFile(Buffer.from(`\ufeff${lines.join("\r\n")}\r\n\r\n`, "utf16le"));
    expect((await pigeonhole(["post", queue.name, "--lines", file])).stdout).toContain("Posted 2,500 messages");
    expect(await bodiesIn(queue)).toEqual(lines);
  });

  test("creates the queue even if the input is empty", async () => {
    expect((await pigeonhole(["post", "no lines", "--create"])).stdout).toBe("Posted 0 messages to no lines.\n");
    expect(await bodiesIn(server.client().queue("no lines"))).toEqual([]);
  });

  test("posts lines as they arrive, and shows progress on long input", async () => {
    const queue = await server.queue();
    const run = new Run(["post", queue.name]);
    run.process.stdin.write("a\n");
    await expect.poll(() => bodiesIn(queue)).toEqual(["a"]);
    await expect.poll(() => run.process.stdin.write("more\n") && run.stderr).toMatch(/^Posted \d+ messages…\n/);
    run.process.stdin.end();
    expect((await run.finished).code).toBe(0);
  });

  test("stops at the first line that is refused, and says how to resume", async () => {
    const queue = await server.queue({ maxSize: 3 });
    const input = "a\nb\n\nc\nd\ne\n";
    const { code, stderr } = await pigeonhole(["post", queue.name], input);
    expect(code).toBe(5);
    expect(stderr).toMatch(/^error: Line 5: .*--max-size.*Stored 3 messages.*--from-line 5/s);

    await queue.update({ maxSize: null });
    const resumed = await pigeonhole(["post", queue.name, "--from-line", "5", "--json"], input);
    expect(jsonLines(resumed.stdout)).toMatchObject([{ line: 5 }, { line: 6 }]);
    expect(await bodiesIn(queue)).toEqual([..."abcde"]);
  });
});

describe("tail", () => {
  test("prints the last few of all partitions, all since a time, or those that match", async () => {
    const queue = await server.queue({ partitions: 2 });
    for (const n of [0, 1, 2, 3]) await queue.post(`{"n":${n}}`, { partition: (n % 2) + 1 });
    const tail = async (...args: string[]): Promise<string> => (await pigeonhole(["tail", queue.name, ...args])).stdout;

    expect(jsonLines(await tail("-n", "3", "--raw"))).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
    await queue.postBatch(numbered(1000).map((body) => ({ body, partition: 1 })));
    expect(jsonLines(await tail("--since", "10m", "--raw"))).toHaveLength(1004);
    expect(jsonLines(await tail("--where", "n=1", "--json"))).toMatchObject([{ body: '{"n":1}', partition: 2 }]);
  });

  test("follows through a cut, keeps control characters off the terminal, and ends when its reader does", async () => {
    const [queue, link] = await Promise.all([server.queue(), CuttableLink.to(server.url)]);
    await queue.post("\x1b[2Jtwo\nlines");
    const run = new Run(["tail", queue.name, "--follow", "--url", link.url]);
    await expect.poll(() => run.stdout).toMatch(/^\S+Z {2}1:[\da-f]{32} {2}\\u001b\[2Jtwo\\nlines\n$/);
    link.cut();
    await queue.post(Uint8Array.of(0xff, 0xff));
    await expect.poll(() => run.stdout).toMatch(/^.*lines\n.* {2}\(2 bytes, not text\)\n$/);

    run.process.stdout.destroy();
    await queue.post("unread");
    expect((await run.finished).code).toBe(0);
  });
});

describe("work", () => {
  const node = (script: string, ...args: string[]): string[] => ["--", process.execPath, "-e", script, ...args];

  test("gives each body to the command, with no shell, and acknowledges exit 0", async () => {
    const queue = await server.queue();
    await queue.post(Uint8Array.of(0xff, 0));
    const script = "console.log(fs.readFileSync(0).toString('hex'), process.argv[1], process.env.MESSAGE_ATTEMPT)";
    const run = await pigeonhole(["work", queue.name, "--drain", ...node(script, "$HOME; *")]);
    expect(run).toMatchObject({ code: 0, stdout: "ff00 $HOME; * 1\n" });
    expect(await queue.stats()).toMatchObject({ size: 0, totalAcked: 1 });
  });

  test("retries a failure, after which stats and redrive deal with the dead letter", async () => {
    const queue = await server.queue();
    await queue.post("x".repeat(500_000));
    const policy = ["--drain", "--max-attempts", "2", "--backoff", "0", "--json"];
    const run = await pigeonhole(["work", queue.name, ...policy, ...node("process.exit(3)")]);
    expect(run).toMatchObject({ code: 1, stderr: expect.stringMatching(/attempt 2: .* exited with 3/) });
    expect(jsonLines(run.stdout)).toEqual([{ succeeded: 0, retried: 1, dead: 1, lost: 0 }]);

    expect((await pigeonhole(["redrive", queue.name])).stdout).toBe("Sent 1 message back.\n");
    expect((await pigeonhole(["stats", queue.name])).stdout).toMatch(/holds 1 message,.*\ndefault +1 +0 +0 /s);
  });

  test("stops, and costs the message nothing, if the command cannot start", async () => {
    const queue = await server.queue();
    await queue.post("job");
    const run = await pigeonhole(["work", queue.name, "--", "no-such-program"]);
    expect(run).toMatchObject({ code: 2, stderr: expect.stringContaining("Cannot run no-such-program") });
    expect(await queue.reserve()).toMatchObject([{ reservedCount: 1 }]);
  });

  test("on SIGTERM lets the command finish, and acknowledges it", async () => {
    const queue = await server.queue();
    await queue.postBatch([{ body: "first" }, { body: "second" }]);
    const script = "process.kill(process.ppid, 'SIGTERM'); setTimeout(() => console.log('finished'), 200)";
    expect(await pigeonhole(["work", queue.name, ...node(script)])).toMatchObject({ code: 0, stdout: "finished\n" });
    expect(await queue.stats()).toMatchObject({ totalAcked: 1, ready: 1 });
  });

  test("on a second signal ends the command and its children, and gives the message back", async () => {
    const queue = await server.queue();
    await queue.post("job");
    // The grandchild shares the output pipe, so the run cannot close while it lives.
    const grandchild = "console.log('started'); setTimeout(() => {}, 200_000)";
    const script = "child_process.spawn(process.execPath, ['-e', process.argv[1]], { stdio: 'inherit' })";
    const run = new Run(["work", queue.name, "--grace", "1h", ...node(script, grandchild)]);
    await expect.poll(() => run.stdout).toBe("started\n");
    run.process.kill("SIGINT");
    run.process.kill("SIGTERM");
    expect((await run.finished).code).toBe(0);
    expect(await queue.reserve()).toMatchObject([{ reservedCount: 1 }]);
  });
});

describe("no flag is passed over in silence", () => {
  test("one that has no effect, or is given twice, is named in a warning", async () => {
    const queue = await server.queue();
    const unused = ["--from-line", "2", "--dedupe-ttl", "9", "--partition", "1", "--partition-key", "k"];
    const repeated = ["--ttl", "1h", "--ttl", "2h", "--metadata", "a=1", "--metadata", "b=2"];
    const { code, stderr } = await pigeonhole(["post", queue.name, "body", ...unused, ...repeated]);
    expect(code).toBe(0);
    expect(stderr.match(/(?<=^warning: )\S+/gm)).toEqual(["--ttl", "--from-line", "--dedupe-ttl", "--partition-key"]);
  });

  test("--key outranks a token in the environment", async () => {
    expect((await pigeonhole(["queues", "--key", server.key], "", { PIGEONHOLE_TOKEN: "stale" })).code).toBe(0);
  });

  test("redrive fails if an id names no dead letter", async () => {
    const queue = await server.queue();
    await queue.post("job");
    await queue.release(await queue.reserve(), { dead: true });
    const { id } = await queue.post("alive");
    const stderr = expect.stringContaining("Not found: 1 id");
    expect(await pigeonhole(["redrive", queue.name, `1:${id}`])).toMatchObject({ code: 1, stderr });
  });
});

describe("a failure has its own exit code and names the remedy", () => {
  test.each([
    { code: 2, args: ["post", "any", "body", "--ttl", "soon"], env: {}, remedy: "such as 90s" },
    { code: 2, args: ["stats", "any"], env: { PIGEONHOLE_APP: "" }, remedy: "set PIGEONHOLE_APP" },
    { code: 3, args: ["work", "misspelt", "--", "true"], env: {}, remedy: "pigeonhole queues list" },
    { code: 4, args: ["queues"], env: { PIGEONHOLE_KEY: "wrong-secret" }, remedy: "Check --key" },
  ])("exit $code: $remedy", async ({ code, args, env, remedy }) => {
    const run = await pigeonhole(args, "", env);
    expect(run).toEqual({ code, stdout: "", stderr: expect.stringContaining(remedy) });
    expect(run.stderr).not.toContain("wrong-secret");
  });

  test("6 when the answer is lost, and 5 when the server is down", async () => {
    const [queue, link] = await Promise.all([server.queue(), CuttableLink.to(server.url)]);
    const post = ["post", queue.name, "body", "--url", link.url, "--retry-for", "0"];
    link.losesAnswers = true;
    expect(await pigeonhole(post)).toMatchObject({ code: 6, stderr: expect.stringContaining("may have taken effect") });
    await link.down();
    expect(await pigeonhole(post)).toMatchObject({ code: 5, stderr: expect.stringContaining("pigeonhole serve") });
  });
});
