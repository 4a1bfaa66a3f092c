import type { SendMessageRequest } from "@aws-sdk/client-sqs";
import { describe, expect, test } from "vitest";
import { BYTES, expectBytes, postBlob, SMALL_BODIES } from "../../core/blobs/fixture.ts";
import { sqlite, stores } from "../../helpers/stores.ts";
import { bodies, codeOf, nameOf, refusalOf, sqsForSuite } from "./fixture.ts";

const text = (StringValue: string, DataType = "String") => ({ StringValue, DataType });

describe.each(stores)("on $name", (store) => {
  const setUp = sqsForSuite(store);

  test("a message comes back as it was sent, with the attributes that are asked for", async () => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.queue({ VisibilityTimeout: "0" });
    const timestamp = text("1493147359900", "Number");
    const MessageAttributes = {
      timestamp,
      "Help.Me": text("é😀"),
      Hello: { DataType: "Binary.png", BinaryValue: Uint8Array.of(0, 255) },
    };
    const MessageSystemAttributes = { AWSTraceHeader: text("Root=1-5759e988-bd862e3fe1be46a994272793") };
    const MessageBody = '<"a"\r\n&😀>';
    const sent = await sqs.sendMessage({ QueueUrl, MessageBody, MessageAttributes, MessageSystemAttributes });

    const [first] = await sqs.take(QueueUrl);
    expect(first).toMatchObject({
      MessageId: sent.MessageId,
      Body: MessageBody,
      MessageAttributes,
      MD5OfMessageAttributes: sent.MD5OfMessageAttributes,
      Attributes: {
        SenderId: api.application,
        ApproximateReceiveCount: "1",
        AWSTraceHeader: MessageSystemAttributes.AWSTraceHeader.StringValue,
      },
    });
    const [second] = await sqs.take(QueueUrl, { MessageAttributeNames: ["timestamp", "absent"] });
    // The digest that AWS gives for this one attribute.
    expect(second.MD5OfMessageAttributes).toBe("235c5c510d26fb653d073faed50ae77c");
    const [third] = await sqs.take(QueueUrl, { MessageAttributeNames: ["Hel.*"] });
    expect(Object.keys(third.MessageAttributes ?? {})).toEqual(["Help.Me", "Hello"]);
    expect(third.Attributes).toEqual({ ...first.Attributes, ApproximateReceiveCount: "3" });
    const [bare] = (await sqs.receiveMessage({ QueueUrl })).Messages ?? [];
    expect(Object.keys(bare).sort()).toEqual(["Body", "MD5OfBody", "MessageId", "ReceiptHandle"]);
  });

  test("a message is delayed by its queue unless it says otherwise, and hidden while it is held", async () => {
    const { sqs, pass } = await setUp();
    const QueueUrl = await sqs.queue({ DelaySeconds: "20" });
    await sqs.post(QueueUrl, "later");
    await sqs.sendMessage({ QueueUrl, MessageBody: "now", DelaySeconds: 0 });
    const [held] = await sqs.take(QueueUrl);
    expect([held.Body, await sqs.counts(QueueUrl)]).toEqual(["now", [0, 1, 1]]);
    await sqs.hide(QueueUrl, held, 100);
    pass(60);
    expect(bodies(await sqs.take(QueueUrl))).toBe("later");
    await sqs.hide(QueueUrl, held, 0);
    expect(bodies(await sqs.take(QueueUrl))).toBe("now");
  });

  test("a waiting receive is woken by a send, and by a message that is given back", async () => {
    const { sqs } = await setUp();
    const url = await sqs.queue({ ReceiveMessageWaitTimeSeconds: "20" });
    const [[held]] = await Promise.all([sqs.take(url), sqs.post(url, "one")]);
    const [again] = await Promise.all([sqs.take(url), sqs.hide(url, held, 0)]);
    expect(bodies(again)).toBe("one");
  });

  test("a late delete or change succeeds while no one else holds the message", async () => {
    const { sqs, api, pass } = await setUp();
    const url = await sqs.queue();
    await sqs.post(url, "deleted hidden");
    const [deleted, hidden] = await sqs.take(url);
    pass(31);
    expect(await sqs.counts(url)).toEqual([2, 0, 0]);
    // The same reservation is stale to /v1.
    const reservation_id = deleted.ReceiptHandle?.slice(9) ?? "";
    expect(await api.settle(nameOf(url), "ack", [{ reservation_id }])).toEqual([reservation_id]);

    await sqs.remove(url, deleted);
    await sqs.hide(url, hidden, 30);
    expect(await sqs.counts(url)).toEqual([0, 1, 0]);
    await sqs.remove(url, deleted);
    expect((await refusalOf(sqs.hide(url, deleted, 30))).message).toMatch(/Message does not exist or is not available/);
  });

  test("a superseded handle does nothing to the new holder", async () => {
    const { sqs, pass } = await setUp();
    const url = await sqs.queue();
    await sqs.post(url, "one");
    const [old] = await sqs.take(url, { VisibilityTimeout: 0 });
    await sqs.take(url);
    await sqs.hide(url, old, 0);
    await sqs.remove(url, old);
    expect(await sqs.counts(url)).toEqual([0, 1, 0]);
    pass(31);
    await sqs.remove(url, old);
    expect(await sqs.counts(url)).toEqual([0, 0, 0]);
  });

  test("a late change cannot take a group past max_reserved", async () => {
    const { sqs, api, pass } = await setUp();
    const queue = await api.createQueue({ max_reserved: 1 });
    await sqs.post(queue, "one two");
    const [one] = await sqs.take(queue, { VisibilityTimeout: 5 });
    pass(6);
    const [again] = await api.reserve(queue);
    await api.settle(queue, "release", [again], { delay: 100 });
    expect(bodies(await sqs.take(queue))).toBe("two");
    const ReceiptHandle = `${one.ReceiptHandle?.slice(0, 9)}${again.reservation_id}`;
    expect((await refusalOf(sqs.hide(queue, { ReceiptHandle }, 30))).message).toMatch(/has expired/);
    expect(await sqs.counts(queue)).toEqual([0, 1, 1]);
  });

  test("a batch's entries succeed or fail one by one", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.queue();
    const sent = await sqs.sendMessageBatch({
      QueueUrl,
      Entries: ["a", "\u0001", "c"].map((MessageBody, index) => ({ Id: `m${index}`, MessageBody })),
    });
    expect(sent.Successful?.map(({ Id }) => Id)).toEqual(["m0", "m2"]);
    expect(sent.Failed).toMatchObject([{ Id: "m1", Code: "InvalidMessageContents", SenderFault: true }]);

    const [a, c] = await sqs.take(QueueUrl);
    const junk = { Id: "junk", ReceiptHandle: "junk", VisibilityTimeout: 0 };
    const outcome = { Successful: [{ Id: "ok" }], Failed: [{ Id: "junk", Code: "ReceiptHandleIsInvalid" }] };
    const withJunk = (ReceiptHandle?: string) => ({ QueueUrl, Entries: [junk, { ...junk, Id: "ok", ReceiptHandle }] });
    expect(await sqs.deleteMessageBatch(withJunk(a.ReceiptHandle))).toMatchObject(outcome);
    expect(await sqs.changeMessageVisibilityBatch(withJunk(c.ReceiptHandle))).toMatchObject(outcome);
    expect(await sqs.counts(QueueUrl)).toEqual([1, 0, 0]);
    expect(await codeOf(sqs.remove(await sqs.queue(), c))).toBe("ReceiptHandleIsInvalid");
  });

  test("a message that is posted through one dialect is worked through another", async () => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.queue({}, "jobs");
    const traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    const MessageAttributes = { size: text("7", "Number"), traceparent: text(traceparent) };
    const { MessageId = "" } = await sqs.sendMessage({
      QueueUrl,
      MessageBody: "a",
      MessageGroupId: "g",
      MessageAttributes,
    });
    expect(await api.reserve("jobs")).toMatchObject([
      { message_id: MessageId.replaceAll("-", ""), body: "a", work_key: "g", metadata: { size: "7" }, traceparent },
    ]);

    await api.post(
      "jobs",
      { body: "b", metadata: { to: "me", "not a name": "x" } },
      { body: "/wA=", encoding: "base64" },
    );
    const json = { messages: [{ body: "c" }] };
    await api.as(`OAuth ${api.key}`).ok("POST", `/3/projects/${api.application}/queues/jobs/messages`, { json });
    expect((await sqs.take(QueueUrl)).map(({ Body, MessageAttributes }) => [Body, MessageAttributes])).toEqual([
      ["b", { to: text("me") }],
      ["/wA=", { "Content-Transfer-Encoding": text("base64") }],
      ["c", undefined],
    ]);
  });

  test("the largest message fits, and attributes too large for metadata are kept apart", async () => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.queue({}, "jobs");
    const MessageAttributes = { k: text("v".repeat(20_000)) };
    const MessageBody = '"'.repeat(2 ** 20 - 20_007);
    await sqs.sendMessage({ QueueUrl, MessageBody, MessageAttributes });
    expect(await sqs.take(QueueUrl)).toMatchObject([{ Body: MessageBody, MessageAttributes }]);
    expect((await api.read("jobs")).messages[0]).not.toHaveProperty("metadata");
    const tooLarge = sqs.sendMessage({ QueueUrl, MessageBody: `${MessageBody}x`, MessageAttributes });
    expect((await refusalOf(tooLarge)).message).toMatch(/Message must be shorter than 1048576 bytes/);
  });
});

describe.each(stores)("on $name, with small bodies", (store) => {
  const setUp = sqsForSuite(store, { settings: SMALL_BODIES });

  test("a blob is received as a notice and an id, which its dead letter keeps", async () => {
    const { sqs, api } = await setUp();
    const { url, dead } = await sqs.withDeadLetters(1);
    const { blob } = await postBlob(api, nameOf(url));
    const expected = {
      Body: expect.stringContaining(`/blobs/${blob.id}`),
      MessageAttributes: { "X-Blob-Id": text(blob.id) },
    };
    const [message] = await sqs.take(url);
    expect(message).toMatchObject(expected);
    await sqs.hide(url, message, 0);
    const [letter] = await sqs.take(dead, { WaitTimeSeconds: 20 });
    expect(letter).toMatchObject(expected);
    await expectBytes(api.fetch("GET", `${nameOf(dead)}/blobs/${blob.id}`), BYTES);
    await sqs.remove(dead, letter);
    expect(await sqs.counts(dead)).toEqual([0, 0, 0]);
  });
});

describe("whatever the store", () => {
  const setUp = sqsForSuite(sqlite);
  const eleven = Array.from({ length: 11 }, (_, index) => `n${index}`);

  test("a bad message is refused, and not stored", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.queue();
    const send = (more: Partial<SendMessageRequest>) =>
      codeOf(sqs.sendMessage({ QueueUrl, MessageBody: "a", ...more }));
    expect(await send({ MessageBody: "" })).toBe("MissingParameter");
    for (const MessageBody of ["\0", "\ud800", "\uffff"])
      expect(await send({ MessageBody })).toBe("InvalidMessageContents");
    const badAttributes = [
      ...["aWs.x", ".a", "a..b", "a.", "a!", "x".repeat(257)].map((name) => ({ [name]: text("v") })),
      ...[text(""), text("\b"), text("v", "Text"), text("v", "Number"), text("v", "Binary")].map((a) => ({ a })),
      Object.fromEntries(eleven.map((name) => [name, text("v")])),
    ];
    for (const more of [
      { DelaySeconds: 901 },
      { MessageGroupId: "a b" },
      { MessageDeduplicationId: "a" },
      ...badAttributes.map((MessageAttributes) => ({ MessageAttributes })),
    ]) {
      expect(await send(more), JSON.stringify(more)).toBe("InvalidParameterValue");
    }
    expect(await sqs.counts(QueueUrl)).toEqual([0, 0, 0]);
  });

  test.each([
    [{ DataType: "Binary", BinaryValue: Uint8Array.of(1) }, text("no!")],
    [text("1", "Number"), text("many")],
    [text("1", "Number"), text("2", "Number")],
  ])("an attribute that /v1 wrote over keeps its type only if it fits: %#", async (before, after) => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.queue({}, "jobs");
    const { MessageId } = await sqs.sendMessage({ QueueUrl, MessageBody: "a", MessageAttributes: { k: before } });
    await api.ok("PUT", `jobs/1:${MessageId}`, { body: "a", headers: { "x-custom-data": `k=${after.StringValue}` } });
    expect((await sqs.take(QueueUrl))[0].MessageAttributes).toEqual({ k: after });
  });

  test("the mark of a body in base64 takes the place of metadata of its name, in the digest too", async () => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.queue({}, "jobs");
    const binary = { body: "/wA=", encoding: "base64" };
    await api.post("jobs", binary, { ...binary, metadata: { "Content-Transfer-Encoding": "binary" } });
    const [plain, { MessageAttributes, MD5OfMessageAttributes }] = await sqs.take(QueueUrl);
    expect(plain).toMatchObject({ MessageAttributes, MD5OfMessageAttributes });
  });

  test("an entry that is too large for its queue has other words than a lone message", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.queue({ MaximumMessageSize: "1024" });
    const Entries = [1024, 1025].map((bytes) => ({ Id: String(bytes), MessageBody: "a".repeat(bytes) }));
    const reason = "Reason: Message must be shorter than 1024 bytes.";
    expect(await sqs.sendMessageBatch({ QueueUrl, Entries })).toMatchObject({
      Successful: [{ Id: "1024" }],
      Failed: [{ Id: "1025", Message: `One or more parameters cannot be validated. ${reason}` }],
    });
    const { message } = await refusalOf(sqs.sendMessage({ QueueUrl, ...Entries[1] }));
    expect(message).toBe(`One or more parameters are invalid. ${reason}`);
  });

  test.each([
    [[], "a", "EmptyBatchRequest"],
    [eleven, "a", "TooManyEntriesInBatchRequest"],
    [["a", "a"], "a", "BatchEntryIdsNotDistinct"],
    [["a:b"], "a", "InvalidBatchEntryId"],
    [["a", "b"], "a".repeat(2 ** 19 + 1), "BatchRequestTooLong"],
  ])("a batch with the ids %j is refused whole", async (ids, MessageBody, name) => {
    const { sqs } = await setUp();
    const batch = { QueueUrl: await sqs.queue(), Entries: ids.map((Id) => ({ Id, MessageBody })) };
    expect(await refusalOf(sqs.sendMessageBatch(batch))).toMatchObject({
      name,
      code: `AWS.SimpleQueueService.${name}`,
    });
  });
});
