import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { expect, test } from "vitest";
import { type Message, Worker } from "../../src/client/index.ts";
import { BYTES, SMALL_BODIES, sha256Of } from "../core/blobs/fixture.ts";
import { useServer } from "./fixture.ts";
import { loseAnswer, Relay } from "./relay.ts";

const server = useServer("memory", { ...SMALL_BODIES, maxBlobBytes: 2 ** 20 });
const SHA256 = sha256Of(BYTES);
const hashOf = async (stream: ReadableStream<Uint8Array>) => sha256Of(await buffer(stream));

test("upload takes bytes, a Blob, a stream or a function, with a message's options", async () => {
  const queue = server.client().queue("uploads");
  const progress: number[] = [];
  const options = { create: true, contentType: "image/png", metadata: { é: "a=b, c" }, workKey: "k 1" };
  await queue.upload(BYTES, { ...options, onProgress: (bytes) => progress.push(bytes) });
  await queue.upload(new Blob([BYTES]));
  await queue.upload(new Blob([BYTES]).stream());
  await queue.upload(Readable.from([BYTES]), { size: BYTES.length });
  await queue.upload(() => Readable.from([BYTES]));
  await queue.upload(Buffer.from("small"));
  expect(progress).toEqual([2 ** 18, 2 ** 19, BYTES.length]);

  const { messages } = await queue.read();
  const [first, small] = [messages[0], messages.pop()] as Message[];
  expect(first).toMatchObject({ contentType: "image/png", metadata: options.metadata, workKey: "k 1" });
  for (const message of messages)
    expect([message.blob?.sha256, await hashOf(queue.download(message))]).toEqual([SHA256, SHA256]);
  expect(String(await buffer(queue.download(small, { start: 1, end: 3 })))).toBe("ma");
  expect(await buffer(queue.download(first, { start: 5, end: 9 }))).toEqual(BYTES.subarray(5, 9));

  const other = await server.queue();
  const shared = await other.getMessage(await other.postBlob(first.blob?.id ?? "", { ttlSeconds: 60 }));
  expect(JSON.parse(JSON.stringify(shared))).toEqual(expect.objectContaining({ blob: first.blob }));
  expect(() => shared?.text()).toThrow("queue.download");
});

test("a source that fails, or a refusal, is the caller's error, and stores nothing", async () => {
  const queue = await server.queue();
  async function* failing() {
    yield BYTES;
    throw new Error("The disk went away");
  }
  await expect(queue.upload(failing)).rejects.toThrow("The disk went away");
  await expect(queue.upload(Readable.from([BYTES]), { size: BYTES.length + 1 })).rejects.toThrow("fewer than");
  await expect(queue.upload(Readable.from(["text"]))).rejects.toThrow("must give bytes");
  await expect(queue.upload(Buffer.alloc(8 * 2 ** 20))).rejects.toMatchObject({
    code: "too_large",
    maybeApplied: false,
  });
  expect((await queue.stats()).totalMessages).toBe(0);
});

test("an upload whose answer is lost is stored once, and a download that is cut off resumes", async () => {
  const relay = await Relay.to(server.url);
  const queue = server.client({ url: relay.url }).queue((await server.queue()).name);
  relay.once("POST messages", loseAnswer);
  await queue.upload(BYTES);
  const { messages } = await queue.read();
  expect(messages).toHaveLength(1);

  const [message] = messages as [Message];
  relay.once(`GET ${message.blob?.id}`, async ({ forward, response }) => {
    const answer = await forward();
    response.writeHead(206, answer.headers).write((await buffer(answer)).subarray(0, 1000), () => response.destroy());
  });
  expect(await hashOf(queue.download(message))).toBe(SHA256);
  expect(relay.calls.filter((call) => call.endsWith(message.blob?.id ?? ""))).toHaveLength(2);

  relay.once("POST messages", loseAnswer);
  await expect(queue.upload(Readable.from([BYTES]))).rejects.toMatchObject({ code: "unavailable", maybeApplied: true });
});

test("a worker for messages can download one, and a worker for tasks gives up on it with the reason", async () => {
  const queue = await server.queue();
  const hashes: string[] = [];
  await queue.upload(BYTES);
  const worker = new Worker(queue);
  worker.handleMessages(async (message, job) => void hashes.push(await hashOf(job.queue.download(message))));
  await worker.processAll();
  expect(hashes).toEqual([SHA256]);

  await queue.upload(BYTES);
  const forTasks = new Worker(queue, { onError: () => {} });
  forTasks.handle("resize", () => {});
  await forTasks.processAll();
  const [letter] = (await server.client().queue(`${queue.name}.dead`).read()).messages;
  expect([letter?.blob?.sha256, letter?.deadLetter?.error]).toEqual([SHA256, expect.stringContaining("is a blob")]);
});
