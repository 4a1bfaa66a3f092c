import {
  context,
  createContextKey,
  createTraceState,
  propagation,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { RetryLaterError } from "../../src/client/index.ts";
import { stores } from "../helpers/stores.ts";
import { useServer } from "./fixture.ts";
import { TestWorker } from "./worker/fixture.ts";

const traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

/** Registers the real SDK, as a program would, until the test ends. */
function startSdk() {
  const exporter = new InMemorySpanExporter();
  const processor = new SimpleSpanProcessor(exporter);
  new NodeTracerProvider({ spanProcessors: [processor] }).register();
  onTestFinished(() => {
    for (const api of [trace, context, propagation]) api.disable();
  });
  return { processor, spans: (name = "") => exporter.getFinishedSpans().filter((span) => span.name.startsWith(name)) };
}

const inSpan = <Result>(name: string, work: (span: Span) => Promise<Result>): Promise<Result> =>
  trace.getTracer("test").startActiveSpan(name, (span) => work(span).finally(() => span.end()));

describe.each(stores)("$name", (store) => {
  const server = useServer(store);

  test("jobs that were enqueued in one request each join their own trace", async () => {
    const queue = await server.queue();
    const { watched, requests } = server.watch(queue);
    const { spans } = startSdk();
    const names = ["ann", "bob"];
    const posted = await Promise.all(names.map((name) => inSpan(name, () => watched.enqueue("greet", name))));
    expect(requests).toHaveLength(1);
    await new TestWorker(queue).handle("greet", (name) => inSpan(`inside ${name}`, async () => {})).processAll();

    for (const [index, name] of names.entries()) {
      const { traceId } = spans(name)[0].spanContext();
      const inTrace = (prefix: string) => spans(prefix).filter((span) => span.spanContext().traceId === traceId);
      const chain = [name, `send ${queue.name}`, `process ${queue.name}`, `inside ${name}`].flatMap(inTrace);
      const ids = chain.map((span) => span.spanContext().spanId);
      expect(chain.map((span) => span.parentSpanContext?.spanId)).toEqual([undefined, ...ids.slice(0, 3)]);
      const attributes = { "messaging.destination.name": queue.name, "messaging.message.id": posted[index].id };
      expect(chain[1]).toMatchObject({ kind: SpanKind.PRODUCER, attributes });
      expect(chain[2]).toMatchObject({
        kind: SpanKind.CONSUMER,
        status: { code: SpanStatusCode.UNSET },
        attributes: { ...attributes, "pigeonhole.task": "greet", "pigeonhole.outcome": "succeeded" },
      });
    }
  });

  test("each attempt is a span, and one that fails says why", async () => {
    const { spans } = startSdk();
    const queue = await server.queue();
    await queue.enqueue("send", null);
    const errors = [
      new RetryLaterError("Busy", { delaySeconds: 0, countsAsAttempt: false }),
      new Error("No route"),
      new Error("Still none"),
    ];
    const worker = new TestWorker(queue).handle("send", () => Promise.reject(errors.shift()), {
      maxAttempts: 2,
      retryDelaySeconds: () => 0,
    });
    await worker.processAll({ includeDelayed: true });
    const parentSpanContext = { spanId: spans("send")[0].spanContext().spanId };
    const failure = (message: string) => ({
      status: { code: SpanStatusCode.ERROR, message },
      events: [{ name: "exception", attributes: { "exception.stacktrace": expect.stringContaining("tracing.test") } }],
    });
    expect(spans("process")).toMatchObject([
      { parentSpanContext, status: { code: SpanStatusCode.UNSET } },
      { parentSpanContext, ...failure("No route"), attributes: { "pigeonhole.outcome": "retried" } },
      { ...failure("Still none"), attributes: { "pigeonhole.outcome": "dead", "pigeonhole.attempt": 2 } },
    ]);
  });

  test("a batch has one span, and so does a post that is refused", async () => {
    const { spans } = startSdk();
    const queue = await server.queue();
    await queue.postBatch([{ body: "a" }, { body: "b", traceparent }]);
    await expect(queue.post("c", { partition: 9 })).rejects.toMatchObject({ code: "invalid" });
    expect(spans("send")).toMatchObject([
      { attributes: { "messaging.batch.message_count": 2 } },
      { status: { code: SpanStatusCode.ERROR } },
    ]);
    const { traceId, spanId } = spans("send")[0].spanContext();
    expect((await queue.read()).messages).toMatchObject([
      { traceparent: `00-${traceId}-${spanId}-01` },
      { traceparent },
    ]);
  });

  test("a trace's state and its choice not to sample reach the handler", async () => {
    const { spans } = startSdk();
    const queue = await server.queue();
    const parent = { traceId: "a".repeat(32), spanId: "b".repeat(16), traceFlags: 0 };
    const unsampled = trace.setSpanContext(context.active(), { ...parent, traceState: createTraceState("rojo=1") });
    await context.with(unsampled, () => queue.post("x"));
    const seen = vi.fn(() => trace.getActiveSpan()?.spanContext());
    await new TestWorker(queue).handleMessages(seen).processAll();
    expect(seen.mock.results[0].value).toMatchObject({ traceId: parent.traceId, traceFlags: 0 });
    expect(seen.mock.results[0].value.traceState.serialize()).toBe("rojo=1");
    expect(spans()).toEqual([]);
  });

  test("a job with no trace begins one, and does not join the span in which its worker started", async () => {
    const queue = await server.queue();
    await queue.post("x");
    const { spans } = startSdk();
    await inSpan("start", () => new TestWorker(queue).handleMessages(() => {}).processAll());
    expect(spans("process")).toMatchObject([{ parentSpanContext: undefined }]);
  });

  test("a handler that reports progress passes its context to no later job, nor to the worker's requests", async () => {
    const { name } = await server.queue();
    await server
      .client()
      .queue(name)
      .postBatch([{ body: "a" }, { body: "b" }, { body: "c" }]);
    startSdk();
    const tenant = createContextKey("tenant");
    const seen = new Set<unknown>();
    const look = () => seen.add(context.active().getValue(tenant));
    const client = server.client({ fetch: (url, init) => look() && fetch(url, init) });
    const worker = new TestWorker(client.queue(name), { concurrency: 1 }).handleMessages(async ({ body }, job) => {
      look();
      await client.queue(name).info();
      context.with(context.active().setValue(tenant, body), () => job.progress(1));
    });
    expect(await worker.processAll()).toBe(3);
    expect([...seen]).toEqual([undefined]);
  });

  test("a schedule that is put in two traces does not change", async () => {
    startSdk();
    const queue = await server.queue();
    const put = () => inSpan("start", () => queue.schedule("hourly", "tidy", null, { everySeconds: 3600 }));
    expect([await put(), await put()]).toMatchObject([{ changed: true }, { changed: false }]);
  });

  test("tracing: false makes no spans", async () => {
    const { spans } = startSdk();
    const queue = server.client({ tracing: false }).queue((await server.queue()).name);
    await queue.post("x");
    const handler = vi.fn();
    await new TestWorker(queue).handleMessages(handler).processAll();
    expect(handler.mock.calls[0][0]).not.toHaveProperty("traceparent");
    expect(spans()).toEqual([]);
  });

  test.each(["onStart", "onEnd"] as const)("a span processor that throws in %s loses no job", async (method) => {
    vi.spyOn(startSdk().processor, method).mockImplementation(() => expect.fail("Broken"));
    const logged = vi.spyOn(console, "error").mockImplementation(() => {});
    onTestFinished(() => logged.mockRestore());
    const queue = await server.queue();
    await queue.post("x");
    await new TestWorker(queue).handleMessages(() => {}).processAll();
    expect(await queue.stats()).toMatchObject({ totalAcked: 1 });
    expect(logged).toHaveBeenCalledTimes(2);
  });

  test("without the SDK a message has the trace that it was given, and never the shared request's", async () => {
    const instrumented: typeof fetch = (url, init) =>
      fetch(url, { ...init, headers: { ...init?.headers, traceparent: traceparent.replace("4bf", "aaa") } });
    const queue = server.client({ fetch: instrumented }).queue((await server.queue()).name);
    await Promise.all([queue.enqueue("a", 1, { traceparent, tracestate: "a=1" }), queue.enqueue("b", 2)]);
    const { messages } = await queue.read();
    expect(messages.map((message) => [message.traceparent, message.tracestate])).toEqual([
      [traceparent, "a=1"],
      [undefined, undefined],
    ]);
  });
});
