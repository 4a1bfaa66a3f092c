import { ENDPOINT } from "../endpoint.ts";
import { contextOf, markFailed, messageAttributes, type Sdk, safely, startSpan } from "../tracing.ts";
import type { Verdict } from "./consumer/protocol.ts";
import type { Attempt } from "./job.ts";

/** Makes an attempt in a span that joins the trace of the job's post, if the program has OpenTelemetry's SDK. */
export function runTraced(attempt: Attempt, group: string | undefined, run: () => Promise<Verdict>): Promise<Verdict> {
  const { sdk } = attempt.job.queue[ENDPOINT].transport;
  return sdk ? runInSpan(sdk, attempt, group, run) : run();
}

async function runInSpan(sdk: Sdk, attempt: Attempt, group = "default", run: () => Promise<Verdict>): Promise<Verdict> {
  const { job } = attempt;
  const started = safely(() => startSpan(sdk, "process", job.queue.name, contextOf(sdk, job.message)));
  if (!started) return await run();
  const { span, context } = started;
  const verdict = await sdk.context.with(context, run);
  span.setAttributes({
    ...messageAttributes(job.message),
    "messaging.consumer.group.name": group,
    "pigeonhole.task": job.task,
    "pigeonhole.attempt": job.attempt,
    "pigeonhole.outcome": attempt.isAbandoned ? "abandoned" : verdict.outcome,
  });
  // A job that asked to be run later has not failed.
  const error = verdict.release?.silent ? undefined : verdict.release?.error;
  if (error) markFailed(span, error.split("\n", 1).join(), error);
  safely(() => span.end());
  return verdict;
}
