import { Consumer } from "sqs-consumer";
import { describe, expect, onTestFinished, test } from "vitest";
import { serverForTest } from "../../helpers/server.ts";
import { stores } from "../../helpers/stores.ts";
import { Client, clientFor } from "./fixture.ts";

describe.each(stores)("on $name", (store) => {
  test("sqs-consumer works every message through a restart, and a handle outlives its server", async () => {
    const first = await serverForTest(store.url());
    const { key } = await clientFor(first, await first.newApplication());
    const sqs = new Client(first.url, key, { maxAttempts: 5 });
    const [queueUrl, other] = [await sqs.queue(), await sqs.queue()];
    await sqs.post(other, "held");
    const [held] = await sqs.take(other, { VisibilityTimeout: 600 });

    const done = new Set<string | undefined>();
    const consumer = Consumer.create({
      sqs,
      queueUrl,
      batchSize: 4,
      terminateVisibilityTimeout: true,
      messageSystemAttributeNames: ["ApproximateReceiveCount"],
      async handleMessage(message) {
        if (message.Body === "flaky" && message.Attributes?.ApproximateReceiveCount === "1") throw new Error("Again");
        done.add(message.Body);
        return message;
      },
    });
    consumer.on("error", () => {}).start();
    onTestFinished(() => consumer.stop({ abort: true }));
    await sqs.post(queueUrl, "0 1 2 3 4 flaky");
    await expect.poll(() => sqs.counts(queueUrl)).toEqual([0, 0, 0]);

    await first.close();
    await serverForTest(first.storeUrl, { settings: { port: Number(new URL(first.url).port) } });
    await sqs.post(queueUrl, "5 6 7 8 9");
    await expect.poll(() => sqs.counts(queueUrl)).toEqual([0, 0, 0]);
    expect([...done].sort().join(" ")).toBe("0 1 2 3 4 5 6 7 8 9 flaky");
    expect(await sqs.counts(other)).toEqual([0, 1, 0]);
    await sqs.remove(other, held);
    expect(await sqs.counts(other)).toEqual([0, 0, 0]);
  });
});
