import { describe, expect, test } from "vitest";
import { z } from "zod";
import { DoNotRetryError, defineTask, JobFailedError } from "../../../src/client/index.ts";
import { stores } from "../../helpers/stores.ts";
import { useServer } from "../fixture.ts";
import { aborted, fails, gate, TestWorker } from "./fixture.ts";

const double = defineTask("double", {
  schema: z.number(),
  resultSchema: z.object({ twice_over: z.number() }),
  keepResultSeconds: 600,
});
const anything = defineTask("anything", { keepResultSeconds: 600 });

describe.each(stores)("$name", (store) => {
  const server = useServer(store);

  test("a handler's return value is its job's result, through hooks and fallbacks", async () => {
    const queue = await server.queue();
    const jobs = await Promise.all([1, 2, 3].map((number) => queue.enqueue(double, number)));
    const results = Promise.all(jobs.map((job) => queue.result(job)));
    const handler = (number: number) => {
      if (number === 3) throw new DoNotRetryError("Too hard");
      return { twice_over: 2 * number };
    };
    await new TestWorker(queue)
      .use((_job, next) => next().then(() => "a hook's own value"))
      .handle(double, handler, { fallback: () => ({ twice_over: 0 }) })
      .processAll();
    expect((await results).map(({ twice_over }) => twice_over)).toEqual([2, 4, 0]);
    expect(await queue.status(jobs[0] ?? "")).toEqual({
      id: jobs[0]?.id,
      partition: 1,
      state: "done",
      attempts: 1,
      lastError: null,
      nextTryAt: null,
      endedAt: expect.any(Date),
      progress: null,
      result: { twice_over: 2 },
      keepResultSeconds: 600,
    });
  });

  test("a result that cannot be kept fails only its own job, and says why", async () => {
    const queue = await server.queue();
    const values: Record<string, unknown> = {
      large: "é".repeat(40_000),
      bigint: 1n,
      nothing: undefined,
      wide: Array(9000).fill(0),
    };
    const jobs = await Promise.all(Object.keys(values).map((name) => queue.enqueue(anything, name)));
    jobs.push(await queue.enqueue(double, 1));
    const unkept = await queue.enqueue(anything, "bigint", { keepResultSeconds: 0 });
    await expect(queue.result(unkept)).rejects.toThrow("keeps no result");
    const worker = new TestWorker(queue)
      .handle(anything, (name) => values[name as string])
      .handle(double, () => ({ twice_over: Number.NaN }));
    await worker.processAll();

    const outcomes = await Promise.all(
      jobs.map((job) => queue.result(job).catch((error) => error instanceof JobFailedError && error.message)),
    );
    expect(outcomes).toEqual([
      expect.stringContaining("may be 65536 bytes"),
      expect.stringContaining("must be a JSON value"),
      null,
      values.wide,
      expect.stringContaining('Bad result for task "double": twice_over'),
    ]);
    expect(worker.stats()).toMatchObject({ succeeded: 3, dead: 3, retried: 0 });
    expect(await queue.status(unkept)).toBeUndefined();
    const unknown = { code: "not_found", status: 404, message: expect.stringContaining("keepResultSeconds") };
    await expect(queue.result(unkept)).rejects.toMatchObject(unknown);
  });

  test("what is no job is refused by name", async () => {
    const queue = await server.queue();
    await expect(queue.result(Promise.resolve() as never)).rejects.toThrow("a promise: await it first");
    await expect(queue.cancel(undefined as never)).rejects.toThrow("Give a message, a job or an id, and not undefined");
    await expect(queue.jobs(undefined as never)).rejects.toThrow("state: Required");
  });

  test("many large results are acknowledged in requests that a server takes", async () => {
    const queue = await server.queue();
    const jobs = await Promise.all(Array.from({ length: 50 }, () => queue.enqueue(anything, null)));
    const result = Array(30_000).fill(0);
    const worker = new TestWorker(queue, { concurrency: 50 }).handle(anything, () => result);
    await worker.processAll();
    expect(worker.stats()).toMatchObject({ succeeded: 50, lost: 0 });
    expect(await queue.result(jobs.at(-1) ?? "")).toEqual(result);
  });

  test("progress shows while a job runs, costs few requests, and its last value is kept", async () => {
    const queue = await server.queue();
    const { watched, requests } = server.watch(queue);
    const job = await queue.enqueue(anything, null);
    const { opened, open } = gate();
    const worker = new TestWorker(watched).handle(anything, async (_payload, { progress }) => {
      expect(() => progress("x".repeat(3000))).toThrow("may be 2048 bytes");
      for (let done_so_far = 1; done_so_far <= 1000; done_so_far++) progress({ done_so_far });
      await opened;
      progress("finished");
    });
    worker.start();
    await expect.poll(() => queue.status(job)).toMatchObject({ state: "reserved", progress: { done_so_far: 1000 } });
    open();
    expect(await queue.status(job, { waitSeconds: 40 })).toMatchObject({ state: "done", progress: "finished" });
    expect(requests.filter((name) => name === "touch").length).toBeLessThan(10);
  });

  test("cancelling aborts a running handler, and the job is neither retried nor reported as lost", async () => {
    const queue = await server.queue();
    const job = await queue.enqueue(anything, null);
    let reason: Error | undefined;
    const worker = new TestWorker(queue, { reservationSeconds: 3600 }).handle(
      anything,
      async (_payload, { signal }) => {
        await queue.cancel(job);
        reason = await aborted(signal);
        throw reason;
      },
    );
    await worker.processAll();
    await expect(queue.result(job)).rejects.toMatchObject({ status: { state: "cancelled", attempts: 1 } });
    expect(reason).toMatchObject({ name: "AbortError", message: "The job was cancelled" });
    expect([worker.stats(), worker.errors]).toMatchObject([{ cancelled: 1, lost: 0, retried: 0 }, []]);
  });

  test("jobs are listed by state, and promoted", async () => {
    const queue = await server.queue();
    const job = await queue.enqueue(anything, "payload");
    const worker = new TestWorker(queue).handle(anything, fails("No luck"), { minBackoffSeconds: 600, maxAttempts: 2 });
    await worker.processAll();
    const { jobs, more } = await queue.jobs({ state: "retrying" });
    expect([jobs, more]).toMatchObject([[{ id: job.id, attempts: 1, nextTryAt: expect.any(Date) }], false]);
    expect(jobs[0]?.message?.json()).toMatchObject({ payload: "payload" });

    expect(await queue.promote(jobs)).toEqual({ promoted: 1, skipped: 0 });
    await worker.processAll();
    await expect(queue.result(job)).rejects.toThrow(/failed: .*No luck/);
    expect(await queue.stats()).toMatchObject({ dead: 1, retrying: 0, totalReserved: 2 });
  });
});
