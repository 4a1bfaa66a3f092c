import { expect, test } from "vitest";
import { sqlite } from "../../helpers/stores.ts";
import { answerTo, sqsForSuite } from "./fixture.ts";

const setUp = sqsForSuite(sqlite);

/** What is between the answer's root and its metadata. */
const resultOf = ({ text }: { text: string }) => /Response xmlns="[^"]+">(.*)<ResponseMetadata>/s.exec(text)?.[1];

test("lists and maps are read from dotted names, and written with no wrapper", async () => {
  const { sqs, server, api } = await setUp();
  const [root, url] = [`${server.url}/`, `${server.url}/${api.application}/jobs`];
  const created = await sqs.query(root, {
    Action: "CreateQueue",
    QueueName: "jobs",
    "Attribute.1.Name": "VisibilityTimeout",
    "Attribute.1.Value": "7",
    "Tag.1.Key": "__proto__",
    "Tag.1.Value": "<b>",
  });
  expect(resultOf(created)).toBe(`<CreateQueueResult><QueueUrl>${url}</QueueUrl></CreateQueueResult>`);
  expect(resultOf(await sqs.query(url, { Action: "ListQueueTags" }, "GET"))).toBe(
    "<ListQueueTagsResult><Tag><Key>__proto__</Key><Value>&lt;b&gt;</Value></Tag></ListQueueTagsResult>",
  );
  expect((await sqs.query(url, { Action: "GetQueueAttributes", AttributeName: "VisibilityTimeout" })).text).toContain(
    "<Attribute><Name>VisibilityTimeout</Name><Value>7</Value></Attribute></GetQueueAttributesResult>",
  );
  expect(resultOf(await sqs.query(url, { Action: "ReceiveMessage" }))).toBe("<ReceiveMessageResult/>");

  const entry = "SendMessageBatchRequestEntry";
  const sent = await sqs.query(root, {
    Action: "SendMessageBatch",
    QueueUrl: url,
    [`${entry}.2.Id`]: "bad",
    [`${entry}.1.Id`]: "good",
    [`${entry}.1.MessageBody`]: "a\r\n& é",
    [`${entry}.1.MessageAttribute.1.Name`]: "key",
    [`${entry}.1.MessageAttribute.1.Value.DataType`]: "Binary",
    [`${entry}.1.MessageAttribute.1.Value.BinaryValue`]: "/w==",
  });
  expect(sent.text).toMatch(/<SendMessageBatchResultEntry><Id>good<\/Id><MessageId>.*<BatchResultErrorEntry><Id>bad</);
  const { text } = await sqs.query(url, { Action: "ReceiveMessage", "MessageAttributeName.1": "ALL" }, "GET");
  expect(text).toContain("<Body>a&#xD;\n&amp; é</Body>");
  expect(text).toContain("<Name>key</Name><Value><BinaryValue>/w==</BinaryValue><DataType>Binary</DataType></Value>");
  const ReceiptHandle = /<ReceiptHandle>(.*?)</.exec(text)?.[1] ?? "";
  expect(resultOf(await sqs.query(url, { Action: "DeleteMessage", ReceiptHandle }))).toBe("");
  expect(await sqs.counts(url)).toEqual([0, 0, 0]);
});

test("a request that accepts JSON is answered in it", async () => {
  const { sqs, server } = await setUp();
  const url = await sqs.queue();
  const ask = async (at: string, parameters: Record<string, string>) => {
    const request = await sqs.signed("GET", at, parameters);
    return JSON.parse(
      (await answerTo({ ...request, headers: { ...request.headers, accept: "application/json" } })).text,
    );
  };
  const RequestId = expect.any(String);
  expect(await ask(`${server.url}/`, { Action: "ListQueues" })).toEqual({
    ListQueuesResponse: { ListQueuesResult: { queueUrls: [url], NextToken: null }, ResponseMetadata: { RequestId } },
  });
  const receive = async () =>
    (await ask(url, { Action: "ReceiveMessage", AttributeName: "ApproximateReceiveCount" })).ReceiveMessageResponse
      .ReceiveMessageResult.messages;
  await sqs.post(url, "a");
  expect(await receive()).toMatchObject([{ Body: "a", Attributes: [{ Name: "ApproximateReceiveCount", Value: "1" }] }]);
  expect(await receive()).toBeNull();
  expect(await ask(url, { Action: "PurgeQueue" })).toEqual({ PurgeQueueResponse: { ResponseMetadata: { RequestId } } });
  expect(await ask(url, { Action: "ListQueues" })).toEqual({
    Error: { Type: "Sender", Code: "InvalidAction", Message: "The action ListQueues is not valid for this endpoint." },
    RequestId,
  });
  const nameless = await sqs.signed("GET", url, {}, 60);
  expect((await answerTo({ ...nameless, headers: { accept: "application/json" } })).text).toBe(
    "<UnknownOperationException/>",
  );
});

test.each([
  [{ Action: "Foo\0" }, 400, "InvalidAction</Code><Message>The action Foo\ufffd is not valid for this endpoint."],
  [{ Action: "ListQueues" }, 400, "<Code>InvalidAction</Code>"],
  [{ Action: "SendMessage" }, 400, "<Type>Sender</Type><Code>MissingParameter</Code>"],
  [{ Action: "SendMessageBatch", Entries: "" }, 400, "<Code>AWS.SimpleQueueService.EmptyBatchRequest</Code>"],
  [{ Action: "ReceiveMessage", WaitTimeSeconds: "soon" }, 400, "<Code>InvalidParameterValue</Code>"],
  [{ Action: "ReceiveMessage", QueueUrl: "absent" }, 400, "does not exist for this wsdl version."],
  [{ Action: "TagQueue", "Tag.1.Value": "a" }, 400, "<Code>MalformedQueryString</Code>"],
  [{}, 404, "<UnknownOperationException/>"],
])("%o at a queue's URL is refused", async (parameters, status, text) => {
  const { sqs } = await setUp();
  expect(await sqs.query(await sqs.queue(), parameters)).toEqual({ status, text: expect.stringContaining(text) });
});

test("a request with none of SQS's marks is still an unknown path", async () => {
  const { sqs, server } = await setUp();
  for (const url of [server.url, await sqs.queue()]) {
    expect(await answerTo({ url })).toEqual({ status: 404, text: expect.stringContaining("No such path") });
  }
});
