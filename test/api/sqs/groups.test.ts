import { describe, expect, test } from "vitest";
import { stores } from "../../helpers/stores.ts";
import { bodies, codeOf, nameOf, refusalOf, sqsForSuite } from "./fixture.ts";

describe.each(stores)("on $name", (store) => {
  const setUp = sqsForSuite(store);

  test("a FIFO message needs a group and a dedupe id, and cannot have a delay", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.fifo({ ContentBasedDeduplication: "false" });
    const message = { QueueUrl, MessageBody: "a", MessageGroupId: "g", MessageDeduplicationId: "d" };
    expect(await codeOf(sqs.sendMessage({ ...message, MessageGroupId: undefined }))).toBe("MissingParameter");
    expect(await codeOf(sqs.sendMessage({ ...message, DelaySeconds: 1 }))).toBe("InvalidParameterValue");
    expect((await refusalOf(sqs.post(QueueUrl, "a1"))).message).toMatch(/ContentBasedDeduplication enabled or/);

    const first = await sqs.sendMessage(message);
    const second = await sqs.sendMessage({ ...message, MessageDeduplicationId: "e", DelaySeconds: 0 });
    expect(Number(second.SequenceNumber)).toBeGreaterThan(Number(first.SequenceNumber));
    expect((await sqs.take(QueueUrl))[0].Attributes).toMatchObject({
      MessageGroupId: "g",
      MessageDeduplicationId: "d",
      SequenceNumber: first.SequenceNumber,
    });
  });

  test("a repeat within five minutes stores nothing, even after a delete", async () => {
    const { sqs, pass } = await setUp();
    const [QueueUrl, byGroup] = [await sqs.fifo(), await sqs.fifo({ DeduplicationScope: "messageGroup" })];
    const send = (url: string, MessageGroupId: string) =>
      sqs.sendMessage({ QueueUrl: url, MessageBody: "a", MessageGroupId });
    const { MessageId } = await send(QueueUrl, "g");
    await sqs.remove(QueueUrl, (await sqs.take(QueueUrl))[0]);
    expect(await send(QueueUrl, "h")).toMatchObject({ MessageId });
    expect(await sqs.counts(QueueUrl)).toEqual([0, 0, 0]);
    pass(301);
    await send(QueueUrl, "g");
    for (const group of ["g", "h", "g"]) await send(byGroup, group);
    expect([bodies(await sqs.take(QueueUrl)), bodies(await sqs.take(byGroup))]).toEqual(["a", "a a"]);
  });

  test("one receive takes several of a group, which is held until all are deleted or come back", async () => {
    const { sqs, api, pass } = await setUp();
    const url = await sqs.fifo();
    await sqs.post(url, "a1 b1 a2 a3 b2 a4 c1");
    const held = await sqs.take(url, { MaxNumberOfMessages: 3 });
    expect(bodies(held)).toBe("a1 a2 a3");
    await sqs.remove(url, held[0]);
    expect(bodies(await sqs.take(url, { VisibilityTimeout: 600 }))).toBe("b1 b2 c1");
    pass(31);
    const again = await sqs.take(url, { MaxNumberOfMessages: 2 });
    expect(bodies(again)).toBe("a2 a3");
    await sqs.post(url, "a5");
    for (const message of again) await sqs.remove(url, message);
    // /v1 keeps to one of a key at a time.
    expect(await api.reserve(nameOf(url), { n: 10 })).toMatchObject([{ body: "a4" }]);
    expect(await sqs.take(url)).toEqual([]);
  });

  test.each([
    [0, ""],
    [1, "a1"],
    [2, "a1 a2"],
  ])("while message %i of a batch is still held, only those before it come back", async (index, expected) => {
    const { sqs, pass } = await setUp();
    const url = await sqs.fifo();
    await sqs.post(url, "a1 a2 a3 a4");
    await sqs.hide(url, (await sqs.take(url, { MaxNumberOfMessages: 3 }))[index], 100);
    pass(31);
    expect(bodies(await sqs.take(url))).toBe(expected);
    expect(await sqs.take(url)).toEqual([]);
    pass(100);
    expect(bodies(await sqs.take(url))).toBe("a1 a2 a3 a4");
  });

  test("a FIFO handle ends with its timeout", async () => {
    const { sqs, pass } = await setUp();
    const url = await sqs.fifo();
    await sqs.post(url, "a1");
    const [held] = await sqs.take(url);
    pass(31);
    const expired = `Value ${held.ReceiptHandle} for parameter ReceiptHandle is invalid. Reason: The receipt handle has expired.`;
    expect((await refusalOf(sqs.remove(url, held))).message).toBe(expired);
    expect(bodies(await sqs.take(url))).toBe("a1");
    expect((await refusalOf(sqs.hide(url, held, 0))).message).toBe(expired);
  });

  test("a receive that is tried again gets the same messages and handles", async () => {
    const { sqs, pass } = await setUp();
    const url = await sqs.fifo();
    await sqs.post(url, "a1 b1 c1");
    const attempt = { ReceiveRequestAttemptId: "try", MaxNumberOfMessages: 2 };
    const first = await sqs.take(url, attempt);
    pass(20);
    expect(await sqs.take(url, attempt)).toEqual(first);
    pass(20);
    expect(bodies(await sqs.take(url, { ReceiveRequestAttemptId: "another" }))).toBe("c1");
  });

  test("a standard queue's groups take turns, and hold nothing up", async () => {
    const { sqs } = await setUp();
    const url = await sqs.queue();
    await sqs.post(url, "a1 a2 a3 a4 a5 a6 b1 b2", true);
    expect(bodies(await sqs.take(url, { MaxNumberOfMessages: 4 }))).toBe("a1 b1 a2 b2");
    expect(await sqs.take(url)).toMatchObject(Array(4).fill({ Attributes: { MessageGroupId: "a" } }));
  });
});
