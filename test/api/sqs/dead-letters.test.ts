import { describe, expect, test } from "vitest";
import { serverForTest } from "../../helpers/server.ts";
import { sqlite, stores } from "../../helpers/stores.ts";
import { exportOf, importInto } from "../../transfer/fixture.ts";
import { bodies, Client, clientFor, codeOf, nameOf, refusalOf, sqsForSuite } from "./fixture.ts";

/** Gives up on every message of a queue whose `maxReceiveCount` is 1. */
async function fail(sqs: Client, url: string): Promise<void> {
  while ((await sqs.take(url, { VisibilityTimeout: 0 })).length > 0);
}

async function latestTask(sqs: Client, SourceArn: string) {
  return (await sqs.listMessageMoveTasks({ SourceArn })).Results?.[0];
}

describe.each(stores)("on $name", (store) => {
  const setUp = sqsForSuite(store);

  test.concurrent("a dead letter keeps its id, attributes and count, through two queues", async () => {
    const { sqs } = await setUp();
    const { url: middle, dead } = await sqs.withDeadLetters(1);
    const policy = { deadLetterTargetArn: (await sqs.attributes(middle)).QueueArn, maxReceiveCount: 2 };
    const QueueUrl = await sqs.queue({ RedrivePolicy: JSON.stringify({ ...policy, maxReceiveCount: "2" }) });
    expect(JSON.parse((await sqs.attributes(QueueUrl)).RedrivePolicy)).toEqual(policy);
    expect((await sqs.listDeadLetterSourceQueues({ QueueUrl: middle })).queueUrls).toEqual([QueueUrl]);

    const MessageAttributes = { n: { DataType: "Number", StringValue: "1" } };
    await sqs.sendMessage({ QueueUrl, MessageBody: "a", MessageAttributes });
    const [first] = await sqs.take(QueueUrl, { VisibilityTimeout: 0 });
    await sqs.hide(QueueUrl, (await sqs.take(QueueUrl))[0], 0);
    await sqs.hide(middle, (await sqs.take(middle))[0], 0);
    const Attributes = { ApproximateReceiveCount: "4", DeadLetterQueueSourceArn: policy.deadLetterTargetArn };
    expect(await sqs.take(dead)).toEqual([
      { ...first, ReceiptHandle: expect.any(String), Attributes: { ...first.Attributes, ...Attributes } },
    ]);
  });

  test.concurrent("a move task sends each letter back as a new message, in its group's order", async ({ expect }) => {
    const { sqs } = await setUp();
    const { url, dead, deadArn: SourceArn } = await sqs.withDeadLetters(1, "fifo");
    await sqs.post(url, "a1 a2 a3");
    await fail(sqs, url);
    await expect.poll(() => sqs.counts(dead)).toEqual([3, 0, 0]);
    await sqs.startMessageMoveTask({ SourceArn });
    await expect
      .poll(() => latestTask(sqs, SourceArn))
      .toEqual({
        Status: "COMPLETED",
        SourceArn,
        ApproximateNumberOfMessagesMoved: 3,
        ApproximateNumberOfMessagesToMove: 3,
        StartedTimestamp: expect.any(Number),
      });
    expect(await sqs.counts(dead)).toEqual([0, 0, 0]);
    for (const Body of ["a1", "a2", "a3"]) {
      const [message] = await sqs.take(url, { MaxNumberOfMessages: 1 });
      expect(message).toMatchObject({ Body, Attributes: { ApproximateReceiveCount: "1" } });
      await sqs.remove(url, message);
    }
  });

  test.concurrent("a move task keeps to its rate, runs alone, and can be cancelled", async () => {
    const { sqs } = await setUp();
    const { dead, deadArn: SourceArn } = await sqs.withDeadLetters(1);
    const target = await sqs.queue();
    await sqs.post(dead, "0 1 2 3 4 5 6 7 8 9");
    const DestinationArn = (await sqs.attributes(target)).QueueArn;
    const start = () => sqs.startMessageMoveTask({ SourceArn, DestinationArn, MaxNumberOfMessagesPerSecond: 1 });
    const { TaskHandle } = await start();
    expect((await refusalOf(start())).message).toMatch(/There is already a task running/);
    expect(await latestTask(sqs, SourceArn)).toMatchObject({ Status: "RUNNING", TaskHandle, DestinationArn });
    expect(await sqs.take(target, { WaitTimeSeconds: 20, MaxNumberOfMessages: 1 })).toMatchObject([{ Body: "0" }]);
    await sqs.cancelMessageMoveTask({ TaskHandle });
    expect(await latestTask(sqs, SourceArn)).toMatchObject({ Status: "CANCELLED" });
    expect((await sqs.counts(dead))[0]).toBeGreaterThan(0);
    expect(await codeOf(sqs.cancelMessageMoveTask({ TaskHandle }))).toBe("InvalidParameterValue");
  });

  test("keys, queues, messages and a running task survive an export", async () => {
    const { sqs, api, server } = await setUp();
    const { url, dead, deadArn: SourceArn } = await sqs.withDeadLetters(2);
    const fifo = nameOf(await sqs.fifo());
    await sqs.tagQueue({ QueueUrl: fifo, Tags: { a: "b" } });
    await sqs.purgeQueue({ QueueUrl: fifo });
    const MessageAttributes = { n: { DataType: "Binary", BinaryValue: Uint8Array.of(1) } };
    const message = { QueueUrl: fifo, MessageBody: "a", MessageGroupId: "g", MessageAttributes };
    await sqs.sendMessage(message);
    const [first] = await sqs.take(fifo, { VisibilityTimeout: 0 });
    await sqs.take(fifo, { VisibilityTimeout: 0 });
    await sqs.post(url, "a b");
    await fail(sqs, url);
    await api.ok("PUT", nameOf(dead), { json: { paused: true } });
    await sqs.startMessageMoveTask({ SourceArn });

    const target = await serverForTest(sqlite.emptyUrl());
    await importInto(target.core, await exportOf(server, api));
    const moved = new Client(target.url, sqs.key);
    expect(await moved.attributes(fifo)).toEqual(await sqs.attributes(fifo));
    expect((await moved.listQueueTags({ QueueUrl: fifo })).Tags).toEqual({ a: "b" });
    await moved.sendMessage(message);
    expect(await moved.take(fifo)).toEqual([
      {
        ...first,
        ReceiptHandle: expect.any(String),
        Attributes: { ...first.Attributes, ApproximateReceiveCount: "3" },
      },
    ]);
    expect(await moved.counts(fifo)).toEqual([0, 1, 0]);
    await api.at(target.url).ok("PUT", nameOf(dead), { json: { paused: false } });
    target.clock.advance({ seconds: 60 });
    await expect.poll(() => latestTask(moved, SourceArn)).toMatchObject({ Status: "COMPLETED" });
    expect(bodies(await moved.take(nameOf(url)))).toBe("a b");
    await sqs.deleteQueue({ QueueUrl: dead });
  });
});

describe("whatever the store", () => {
  const setUp = sqsForSuite(sqlite);

  test("a redrive policy needs a target that exists, is of the same kind, and allows it", async () => {
    const { sqs } = await setUp();
    const arnOf = async (url: Promise<string>) => (await sqs.attributes(await url)).QueueArn;
    const plain = await arnOf(sqs.queue());
    const RedriveAllowPolicy = JSON.stringify({ redrivePermission: "byQueue", sourceQueueArns: [plain] });
    const choosy = await arnOf(sqs.queue({ RedriveAllowPolicy }));
    for (const [deadLetterTargetArn, maxReceiveCount, reason] of [
      [plain, undefined, /mandatory attribute: maxReceiveCount/],
      [plain, 1001, /Invalid value for maxReceiveCount/],
      ["dummy", 1, /Invalid value for deadLetterTargetArn/],
      [`${plain}x`, 1, /does not exist/],
      [await arnOf(sqs.fifo()), 1, /same type/],
      [choosy, 1, /does not allow/],
    ] as const) {
      const RedrivePolicy = JSON.stringify({ deadLetterTargetArn, maxReceiveCount });
      expect((await refusalOf(sqs.queue({ RedrivePolicy }))).message).toMatch(reason);
    }
    const QueueUrl = plain.slice(plain.lastIndexOf(":") + 1);
    for (const deadLetterTargetArn of [choosy, plain, undefined]) {
      const RedrivePolicy = deadLetterTargetArn && JSON.stringify({ deadLetterTargetArn, maxReceiveCount: 1 });
      await sqs.setQueueAttributes({ QueueUrl, Attributes: { RedrivePolicy: RedrivePolicy ?? "" } });
      expect((await sqs.attributes(QueueUrl)).RedrivePolicy).toBe(RedrivePolicy);
    }
  });

  test("a move task goes on after a restart, and moves each message once", async () => {
    const first = await serverForTest(sqlite.url());
    const api = await first.newApplication();
    const before = await clientFor(first, api);
    const { url, dead, deadArn: SourceArn } = await before.withDeadLetters(5);
    await before.post(dead, "0 1 2 3");
    const DestinationArn = (await before.attributes(url)).QueueArn;
    await before.startMessageMoveTask({ SourceArn, DestinationArn, MaxNumberOfMessagesPerSecond: 2 });
    await first.close();

    const second = await serverForTest(first.storeUrl);
    second.clock.advance({ seconds: 60 });
    const sqs = await clientFor(second, api);
    await expect.poll(() => latestTask(sqs, SourceArn)).toMatchObject({ Status: "COMPLETED" });
    expect([bodies(await sqs.take(url)), await sqs.counts(dead)]).toEqual(["0 1 2 3", [0, 0, 0]]);
  });

  test("a move task that cannot go on fails, and loses nothing", async () => {
    const { sqs, api, server } = await setUp();
    const { url, dead, deadArn: SourceArn } = await sqs.withDeadLetters(1);
    const failure = async (client: Client) => {
      await client.startMessageMoveTask({ SourceArn });
      await expect.poll(() => latestTask(sqs, SourceArn)).toMatchObject({ Status: "FAILED" });
      expect(await sqs.counts(dead)).toEqual([1, 0, 0]);
      return (await latestTask(sqs, SourceArn))?.FailureReason;
    };
    await sqs.post(url, "a");
    await fail(sqs, url);
    expect(await failure(await clientFor(server, api, { queues: [nameOf(dead)] }))).toBe("AccessDenied");
    await sqs.deleteQueue({ QueueUrl: url });
    expect(await failure(sqs)).toBe("AWS.SimpleQueueService.NonExistentQueue");
    await sqs.remove(dead, (await sqs.take(dead))[0]);
    await sqs.post(dead, "sent-directly");
    expect(await failure(sqs)).toBe("CouldNotDetermineMessageSource");
    expect((await sqs.listMessageMoveTasks({ SourceArn, MaxResults: 10 })).Results).toHaveLength(3);

    const plain = (await sqs.attributes(await sqs.queue())).QueueArn;
    expect((await refusalOf(sqs.startMessageMoveTask({ SourceArn: plain }))).message).toMatch(/Dead Letter Queue/);
    const lost = sqs.startMessageMoveTask({ SourceArn, DestinationArn: `${plain}x` });
    expect(await refusalOf(lost)).toMatchObject({ name: "ResourceNotFoundException", status: 404 });
  });
});
