import { request } from "node:http";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { ACTIONS } from "../../../src/api/sqs/actions.ts";
import { accountFor, UNIDENTIFIED } from "../../../src/core/tenants/accounts.ts";
import { Refusals } from "../../../src/http/refusals.ts";
import type { ScopeRight } from "../../../src/model/records.ts";
import { runPigeonhole } from "../../helpers/process.ts";
import { sqlite, stores } from "../../helpers/stores.ts";
import { answerTo, bodies, Client, clientFor, codeOf, refusalOf, sqsForSuite } from "./fixture.ts";

describe.each(stores)("on $name", (store) => {
  const setUp = sqsForSuite(store);

  test.concurrent("a key that the command makes has its scope, works only by signing, and can be revoked", async () => {
    const { sqs, api, server } = await setUp();
    const url = await sqs.queue({}, "jobs");
    const run = async (...args: string[]) =>
      (await runPigeonhole(["keys", ...args, "--store", server.storeUrl])).stdout;
    const made = JSON.parse(await run("create", api.application, "--sqs", "--rights", "consume", "--json"));
    const worker = new Client(server.url, { id: made.access_key_id, secret: made.secret_access_key });
    expect(await codeOf(worker.post(url, "a"))).toBe("AccessDenied");
    for (const key of [made.access_key_id, made.secret_access_key]) {
      expect((await api.as(`Application ${key}`).call("GET", "jobs")).status).toBe(401);
    }
    const listing = await run("list", api.application, "--json");
    expect(listing).toContain(made.access_key_id);
    expect(listing).not.toContain(made.secret_access_key);

    const poll = async (): Promise<void> => {
      while ((await worker.take(url, { WaitTimeSeconds: 20 })).length === 0);
    };
    const waiting = codeOf(poll());
    await run("revoke", made.access_key_id);
    await sqs.post(url, "a");
    expect(await waiting).toBe("InvalidClientTokenId");
  });

  test.concurrent("no URL, ARN or handle reaches another tenant's queue", async () => {
    const [mine, theirs] = [await setUp(), await setUp()];
    const { url, deadArn } = await theirs.sqs.withDeadLetters(1);
    const [own, namesake] = [await mine.sqs.queue({}, "jobs"), await theirs.sqs.queue({}, "jobs")];
    await theirs.sqs.post(namesake, "secret");
    const [held] = await theirs.sqs.take(namesake, { VisibilityTimeout: 0 });
    const { sqs } = mine;
    for (const attempt of [
      () => sqs.take(namesake),
      () => sqs.post(url, "a"),
      () => sqs.deleteQueue({ QueueUrl: namesake }),
      () => sqs.getQueueUrl({ QueueName: "jobs", QueueOwnerAWSAccountId: theirs.api.application }),
    ]) {
      expect((await refusalOf(attempt())).name).toBe("QueueDoesNotExist");
    }
    expect((await sqs.query(namesake, { Action: "PurgeQueue" })).text).toContain("NonExistentQueue");
    const RedrivePolicy = JSON.stringify({ deadLetterTargetArn: deadArn, maxReceiveCount: 1 });
    expect(await codeOf(sqs.queue({ RedrivePolicy }))).toBe("InvalidParameterValue");
    expect(await codeOf(sqs.startMessageMoveTask({ SourceArn: deadArn }))).toBe("ResourceNotFoundException");
    expect(await codeOf(sqs.remove(own, held))).toBe("ReceiptHandleIsInvalid");
    expect((await sqs.listQueues({})).QueueUrls).toEqual([own]);
    expect(bodies(await theirs.sqs.take(namesake))).toBe("secret");
  });
});

describe("whatever the store", () => {
  const setUp = sqsForSuite(sqlite);

  test("the command prints a key as two variables", async () => {
    const { api, server } = await setUp();
    const { stdout } = await runPigeonhole(["keys", "create", api.application, "--sqs", "--store", server.storeUrl]);
    const [, id, secret] = /^AWS_ACCESS_KEY_ID=(\w+)\nAWS_SECRET_ACCESS_KEY=(\w+)\n$/.exec(stdout) ?? [];
    expect(await new Client(server.url, { id, secret }).queue()).toContain(api.application);
  });

  test("a wrong secret, an unknown id and a wrong clock are refused", async () => {
    const { sqs, server } = await setUp();
    const refusal = (client: Client) => refusalOf(client.listQueues({}));
    const wrong = { code: "SignatureDoesNotMatch", status: 403 };
    await sqs.listQueues({});
    expect(await refusal(new Client(server.url, { ...sqs.key, secret: "made-up" }))).toMatchObject(wrong);
    const stranger = new Client(server.url, { ...sqs.key, id: "PH000000000000000000" });
    expect(await refusal(stranger)).toMatchObject({ code: "InvalidClientTokenId", status: 403 });
    for (const systemClockOffset of [-1_000_000, 1_000_000]) {
      expect(await refusal(new Client(server.url, sqs.key, { systemClockOffset }))).toMatchObject(wrong);
    }
    expect(server.logs.join()).not.toContain(sqs.key.secret);
  });

  test("a request that was changed after it was signed is refused", async () => {
    const { sqs } = await setUp();
    const [url, other] = [await sqs.queue(), await sqs.queue()];
    const request = await sqs.signed("POST", url, { Action: "SendMessage", MessageBody: "a" });
    for (const change of [{ body: `${request.body}b` }, { url: other }, { url: `${url}?DelaySeconds=5` }]) {
      const { status, text } = await answerTo({ ...request, ...change });
      expect([status, text]).toEqual([403, expect.stringContaining("<Code>SignatureDoesNotMatch</Code>")]);
    }
    const asPurge = { ...request.headers, "x-amz-target": "AmazonSQS.PurgeQueue" };
    expect((await answerTo({ ...request, headers: asPurge })).text).toContain("IncompleteSignature");
    expect((await answerTo({ url: `${url}?Action=PurgeQueue` })).text).toContain("MissingAuthenticationToken");
    expect((await answerTo(request)).status).toBe(200);
    expect([await sqs.counts(url), await sqs.counts(other)]).toEqual([
      [1, 0, 0],
      [0, 0, 0],
    ]);
  });

  test("a presigned URL does only what it says, until it expires", async () => {
    const { sqs, pass, server } = await setUp();
    const QueueUrl = await sqs.queue();
    const { url } = await sqs.signed(
      "GET",
      `${server.url}/`,
      { Action: "SendMessage", QueueUrl, MessageBody: "a é*+" },
      60,
    );
    expect((await answerTo({ url, headers: { accept: "text/html" } })).status).toBe(200);
    expect((await answerTo({ url: url.replace("MessageBody=a", "MessageBody=b") })).status).toBe(403);
    pass(61);
    expect((await answerTo({ url })).text).toContain("Signature expired");
    expect(bodies(await sqs.take(QueueUrl))).toBe("a é*+");
  });

  test("wrong signatures use none of an application's rate", async () => {
    const { sqs, api, server } = await setUp();
    await server.core.applications.update(api.application, (current) => ({
      ...current,
      quota: { maxRequestsPerSecond: 2 },
    }));
    const forger = new Client(server.url, { ...sqs.key, secret: "made-up" });
    await Promise.all(Array.from({ length: 10 }, () => refusalOf(forger.listQueues({}))));
    await sqs.listQueues({});
    const answers = await Promise.allSettled(Array.from({ length: 20 }, () => sqs.take("absent")));
    const refusals = answers.map(
      (answer) => answer.status === "rejected" && [answer.reason.name, answer.reason.$metadata.httpStatusCode],
    );
    expect(refusals).toContainEqual(["RequestThrottled", 503]);
  });

  test("a forger's refusal and a throttled one are paced, and a caller's other errors are not", async () => {
    const { sqs, api, server } = await setUp();
    const pace = vi.spyOn(Refusals.prototype, "pace");
    onTestFinished(() => pace.mockRestore());
    await api.createQueue({ queue_name: "full", max_size: 1 });
    await sqs.post("full", "a");
    await refusalOf(sqs.take("absent"));
    await refusalOf(new Client(server.url, { ...sqs.key, secret: "made-up" }).listQueues({}));
    expect(await codeOf(sqs.post("full", "b"))).toBe("RequestThrottled");
    expect(pace.mock.calls.map(([account]) => account)).toEqual([UNIDENTIFIED, accountFor(api.application, "owner")]);
  });

  const SEEING: ScopeRight[][] = [["consume"], ["manage"]];
  /** For each action, the least rights that let a key in. */
  const NEEDS: Record<string, ScopeRight[][]> = {
    CreateQueue: [["manage"]],
    GetQueueUrl: [["post"], ["read"], ...SEEING],
    GetQueueAttributes: SEEING,
    SetQueueAttributes: [["manage"]],
    PurgeQueue: [["manage"]],
    ListQueues: [["read"], ...SEEING],
    ListDeadLetterSourceQueues: SEEING,
    SendMessage: [["post"]],
    SendMessageBatch: [["post"]],
    ReceiveMessage: [["consume"]],
    DeleteMessage: [["consume"]],
    DeleteMessageBatch: [["consume"]],
    ChangeMessageVisibility: [["consume"]],
    ChangeMessageVisibilityBatch: [["consume"]],
    TagQueue: [["manage"]],
    UntagQueue: [["manage"]],
    ListQueueTags: SEEING,
    AddPermission: [["manage"]],
    RemovePermission: [["manage"]],
    StartMessageMoveTask: [["manage", "read"]],
    CancelMessageMoveTask: [["manage"]],
    ListMessageMoveTasks: SEEING,
    DeleteQueue: [["manage"]],
  };

  test("every action admits only the keys that have its rights, on its queue", async () => {
    const { sqs, api, server } = await setUp();
    expect(Object.keys(NEEDS).sort()).toEqual([...ACTIONS.keys()].sort());
    const SourceArn = `arn:aws:sqs:eu-west-1:${api.application}:jobs`;
    const TaskHandle = btoa(JSON.stringify({ taskId: "none", sourceArn: SourceArn }));
    const admitted = async (client: Client): Promise<string[]> => {
      const QueueUrl = await sqs.queue({}, "jobs");
      const actions: string[] = [];
      for (const Action of Object.keys(NEEDS)) {
        const { text } = await client.query(`${server.url}/`, {
          Action,
          QueueUrl,
          QueueName: "jobs",
          SourceArn,
          TaskHandle,
        });
        if (!text.includes("<Code>AccessDenied</Code>")) actions.push(Action);
      }
      return actions;
    };
    for (const rights of [["post"], ["read"], ["consume"], ["manage"], ["manage", "read"]] as ScopeRight[][]) {
      const expected = Object.keys(NEEDS).filter((action) =>
        NEEDS[action].some((need) => need.every((right) => rights.includes(right))),
      );
      expect(await admitted(await clientFor(server, api, { rights })), rights.join()).toEqual(expected);
    }

    const elsewhere = await clientFor(server, api, { queues: ["other"] });
    expect(await admitted(elsewhere)).toEqual(["ListQueues"]);
    expect((await elsewhere.listQueues({})).QueueUrls).toBeUndefined();
    const RedrivePolicy = JSON.stringify({ deadLetterTargetArn: SourceArn, maxReceiveCount: 1 });
    expect(await codeOf(elsewhere.queue({ RedrivePolicy }, "other"))).toBe("AccessDenied");
  });
});

describe("with few connections", () => {
  const maxConnections = 16;
  const setUp = sqsForSuite(sqlite, { settings: { maxConnections } });

  test("forged requests whose bodies never come do not shut out one that has arrived whole", async () => {
    const { sqs, server } = await setUp();
    const url = await sqs.queue();
    const forger = new Client(server.url, { ...sqs.key, secret: "made-up" });
    const { headers } = await forger.signed("POST", url, { Action: "ReceiveMessage" });
    const stall = (): Promise<number | undefined> =>
      new Promise((resolve) => {
        const stalled = request(url, { method: "POST", headers: { ...headers, "content-length": 100 }, agent: false });
        stalled.on("response", ({ statusCode }) => resolve(statusCode)).on("error", () => {});
        stalled.flushHeaders();
        onTestFinished(() => void stalled.destroy());
      });
    // Any of them may be a receive, so the refusal is not a 429.
    expect(await Promise.race(Array.from({ length: maxConnections / 2 + 1 }, stall))).toBe(503);
    await sqs.post(url, "a");
    expect(bodies(await sqs.take(url))).toBe("a");
  });
});
