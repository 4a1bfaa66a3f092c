import { QueueDoesNotExist } from "@aws-sdk/client-sqs";
import { describe, expect, test } from "vitest";
import { sqlite, stores } from "../../helpers/stores.ts";
import { bodies, codeOf, nameOf, refusalOf, sqsForSuite } from "./fixture.ts";

describe.each(stores)("on $name", (store) => {
  const setUp = sqsForSuite(store);

  test.concurrent("a queue has SQS's defaults, and shares its settings with /v1", async () => {
    const { sqs, api, server } = await setUp();
    const QueueUrl = await sqs.queue({}, "jobs");
    expect(QueueUrl).toBe(`${server.url}/${api.application}/jobs`);
    expect(await sqs.attributes(QueueUrl)).toEqual({
      QueueArn: `arn:aws:sqs:eu-west-1:${api.application}:jobs`,
      CreatedTimestamp: expect.stringMatching(/^\d{10}$/),
      LastModifiedTimestamp: expect.stringMatching(/^\d{10}$/),
      VisibilityTimeout: "30",
      MessageRetentionPeriod: "345600",
      DelaySeconds: "0",
      MaximumMessageSize: "1048576",
      ReceiveMessageWaitTimeSeconds: "0",
      SqsManagedSseEnabled: "true",
      ApproximateNumberOfMessages: "0",
      ApproximateNumberOfMessagesNotVisible: "0",
      ApproximateNumberOfMessagesDelayed: "0",
    });
    expect((await sqs.getQueueAttributes({ QueueUrl })).Attributes).toBeUndefined();

    await sqs.setQueueAttributes({ QueueUrl, Attributes: { VisibilityTimeout: "0", MessageRetentionPeriod: "600" } });
    expect(await api.ok("GET", "jobs/info")).toMatchObject({ message_timeout: 60, message_ttl: 600 });
    expect(await sqs.attributes(QueueUrl)).toMatchObject({ VisibilityTimeout: "0" });
    await api.ok("PUT", "jobs", { json: { message_timeout: 45 } });
    expect(await sqs.attributes(QueueUrl)).toMatchObject({ VisibilityTimeout: "45", MessageRetentionPeriod: "600" });
  });

  test.concurrent("queues are listed by prefix and in pages, until they are deleted", async () => {
    const { sqs } = await setUp();
    const urls = await Promise.all(["a-1", "a-2", "a-3", "b"].map((name) => sqs.queue({}, name)));
    expect((await sqs.listQueues({})).QueueUrls).toEqual(urls);
    const first = await sqs.listQueues({ QueueNamePrefix: "a-", MaxResults: 2 });
    const rest = await sqs.listQueues({ QueueNamePrefix: "a-", MaxResults: 1, NextToken: first.NextToken });
    expect([first.QueueUrls, rest.QueueUrls, rest.NextToken]).toEqual([urls.slice(0, 2), [urls[2]], undefined]);

    expect((await sqs.getQueueUrl({ QueueName: "b" })).QueueUrl).toBe(urls[3]);
    await sqs.deleteQueue({ QueueUrl: urls[3] });
    expect((await sqs.listQueues({ QueueNamePrefix: "b" })).QueueUrls).toBeUndefined();
    await expect(sqs.getQueueUrl({ QueueName: "b" })).rejects.toBeInstanceOf(QueueDoesNotExist);
    expect(await refusalOf(sqs.take("b"))).toEqual({
      name: "QueueDoesNotExist",
      code: "AWS.SimpleQueueService.NonExistentQueue",
      message: "The specified queue does not exist.",
      status: 400,
    });
  });

  test.concurrent("a purge takes held messages and forgets dedupe ids, which /v1's does not", async () => {
    const { sqs, api } = await setUp();
    const QueueUrl = await sqs.fifo();
    await sqs.post(QueueUrl, "a1 b1");
    await sqs.take(QueueUrl, { MaxNumberOfMessages: 1 });
    await sqs.purgeQueue({ QueueUrl });
    expect(await sqs.counts(QueueUrl)).toEqual([0, 0, 0]);
    await sqs.post(QueueUrl, "a1");
    expect(await refusalOf(sqs.purgeQueue({ QueueUrl }))).toMatchObject({ name: "PurgeQueueInProgress", status: 403 });
    expect(bodies(await sqs.take(QueueUrl))).toBe("a1");

    await api.ok("DELETE", `${nameOf(QueueUrl)}/messages`);
    await sqs.post(QueueUrl, "a1");
    expect(await sqs.take(QueueUrl)).toEqual([]);
  });
});

describe("whatever the store", () => {
  const setUp = sqsForSuite(sqlite);

  test("creating a queue again succeeds only if what is given is what it has", async () => {
    const { sqs } = await setUp();
    const given = { DelaySeconds: "5", KmsDataKeyReusePeriodSeconds: "300", Policy: '{ "Statement": [] }' };
    const url = await sqs.queue(given, "jobs");
    for (const alike of [given, {}, { VisibilityTimeout: "30" }]) expect(await sqs.queue(alike, "jobs")).toBe(url);
    expect(await refusalOf(sqs.queue({ DelaySeconds: "6" }, "jobs"))).toMatchObject({
      name: "QueueNameExists",
      code: "QueueAlreadyExists",
      message: "A queue already exists with the same name and a different value for attribute DelaySeconds",
    });
    expect(await codeOf(sqs.createQueue({ QueueName: "jobs", tags: { a: "b" } }))).toBe("QueueAlreadyExists");
  });

  test.each([
    ["a b", {}, "InvalidParameterValue"],
    ["x".repeat(81), {}, "InvalidParameterValue"],
    ["q.fifo", {}, "InvalidParameterValue"],
    ["q", { FifoQueue: "true" }, "InvalidParameterValue"],
    ["q", { FifoQueue: "false" }, "InvalidAttributeName"],
    ["q", { DeduplicationScope: "queue" }, "InvalidAttributeName"],
    ["q", { QueueArn: "arn" }, "InvalidAttributeName"],
    ["q", { KmsMasterKeyId: "key", SqsManagedSseEnabled: "true" }, "InvalidAttributeName"],
    ["q", { VisibilityTimeout: "43201" }, "InvalidAttributeValue"],
    ["q", { MaximumMessageSize: "1023" }, "InvalidAttributeValue"],
    ["q", { Policy: "[]" }, "InvalidAttributeValue"],
    ["q.fifo", { FifoQueue: "true", FifoThroughputLimit: "perMessageGroupId" }, "InvalidAttributeValue"],
    ["q", { RedriveAllowPolicy: '{"redrivePermission":"byQueue"}' }, "InvalidParameterValue"],
  ])("%s with %o is refused, and not made", async (name, attributes, code) => {
    const { sqs } = await setUp();
    expect(await codeOf(sqs.queue(attributes, name))).toBe(code);
    expect((await sqs.listQueues({})).QueueUrls).toBeUndefined();
  });

  test("KMS's attributes are kept, until the key is cleared", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.queue({ KmsMasterKeyId: "key" });
    const withKey = { KmsMasterKeyId: "key", KmsDataKeyReusePeriodSeconds: "300", SqsManagedSseEnabled: "false" };
    expect(await sqs.attributes(QueueUrl)).toMatchObject(withKey);
    await sqs.setQueueAttributes({ QueueUrl, Attributes: { KmsMasterKeyId: "" } });
    expect(Object.keys(await sqs.attributes(QueueUrl)).filter((name) => name.startsWith("Kms"))).toEqual([]);
  });

  test("tags are added, overwritten and removed, up to 50", async () => {
    const { sqs } = await setUp();
    const { QueueUrl } = await sqs.createQueue({ QueueName: "q", tags: { a: "1", A: "" } });
    await sqs.tagQueue({ QueueUrl, Tags: { a: "2", constructor: "3" } });
    const many = Object.fromEntries(Array.from({ length: 48 }, (_, index) => [index, ""]));
    expect((await refusalOf(sqs.tagQueue({ QueueUrl, Tags: many }))).message).toBe("Too many tags added for queue q.");
    expect((await sqs.listQueueTags({ QueueUrl })).Tags).toEqual({ a: "2", A: "", constructor: "3" });
    await sqs.untagQueue({ QueueUrl, TagKeys: ["a", "A", "constructor", "absent"] });
    expect((await sqs.listQueueTags({ QueueUrl })).Tags).toBeUndefined();
  });

  test("a permission is a statement of the policy", async () => {
    const { sqs } = await setUp();
    const QueueUrl = await sqs.queue();
    const permission = { QueueUrl, Label: "in", AWSAccountIds: ["111111111111"], Actions: ["SendMessage"] };
    await sqs.addPermission(permission);
    const { Policy = "", QueueArn } = await sqs.attributes(QueueUrl);
    const Principal = { AWS: "arn:aws:iam::111111111111:root" };
    expect(JSON.parse(Policy).Statement).toEqual([
      { Sid: "in", Effect: "Allow", Principal, Action: "SQS:SendMessage", Resource: QueueArn },
    ]);
    expect((await refusalOf(sqs.addPermission(permission))).message).toMatch(/Already exists/);
    expect(await codeOf(sqs.addPermission({ ...permission, Actions: Array(8).fill("*") }))).toBe("OverLimit");
    await sqs.removePermission(permission);
    expect(await sqs.attributes(QueueUrl)).not.toHaveProperty("Policy");
    expect((await refusalOf(sqs.removePermission(permission))).message).toMatch(/can't find label/);
  });
});
