import { ENDPOINT } from "../endpoint.ts";
import { PigeonholeError } from "../errors.ts";
import type { Queue } from "../queue.ts";
import { after, monotonicSeconds, nextTurn } from "../timing.ts";
import { Consumer, movingAverage } from "./consumer/consumer.ts";
import type { Command, Event, FailedTry, Goal, Lease, Neighbours, Outcome, Request } from "./consumer/protocol.ts";
import { Roster } from "./consumer/roster.ts";
import type { Handlers } from "./handlers.ts";
import { Attempt } from "./job.ts";
import type { WorkerSettings, WorkerStats } from "./options.ts";
import { encodeReport } from "./reports.ts";
import { failureOf, Requests } from "./requests.ts";
import { runTraced } from "./tracing.ts";

/** Registered, so that every copy of the package in the process finds the same one. */
const ROSTER = Symbol.for("pigeonhole.roster");
/** Trouble that lasts is reported when it begins, and then this often. */
const REPORT_EVERY_SECONDS = 15;
/** Once handlers have kept the event loop for this long, the other starts wait for requests and answers to get through. */
const MAX_TURN_SECONDS = 0.1;
/** That wait, as a share of the time for which they kept it. */
const REST_SHARE = 0.02;

const ABORT_REASONS = {
  lost: (): Error => new Error("The job's reservation was lost before it was settled, so the job may run again"),
  cancelled: (): Error => new DOMException("The job was cancelled", "AbortError"),
  stopping: (): Error => new DOMException("The worker is stopping", "AbortError"),
};

export type Counters = Omit<WorkerStats, "running" | "waiting" | "paused">;

export interface Assignment {
  goal: Goal;
  includeDelayed?: boolean;
}

interface Target {
  queue: Queue;
  requests: Requests;
  isMissing: boolean;
  reportedAt: { outage: number; postponement: number };
}

/** Carries out a consumer's commands, and tells it what came of them. It decides nothing. */
export class Driver {
  /** Resolves to the number of jobs that ran. */
  readonly finished: Promise<number>;
  readonly #consumer: Consumer;
  readonly #roster = processRoster();
  readonly #neighbours: Neighbours;
  readonly #goal: Goal;
  readonly #targets: Target[];
  readonly #settings: WorkerSettings;
  readonly #handlers: Handlers;
  readonly #counters: Counters;
  readonly #inFlight = new Map<Request, AbortController>();
  readonly #attempts = new Map<Lease, Attempt>();
  #toStart: Lease[] = [];
  #restsUntil = 0;
  #events: Event[] = [];
  /** Kept apart from the events, so that a handler which reports in a tight loop piles nothing up. */
  readonly #progress = new Map<Lease, Event>();
  #state: "asleep" | "due" | "ended" = "asleep";
  #resume: () => void = () => {};
  #alarm: { at: number; cancel(): void } | undefined;
  #jobsStarted = 0;
  #finish: (failure: FailedTry | undefined) => void = () => {};

  constructor(
    queues: readonly Queue[],
    { goal, includeDelayed = false }: Assignment,
    settings: WorkerSettings,
    handlers: Handlers,
    counters: Counters,
  ) {
    this.#goal = goal;
    this.#settings = settings;
    this.#handlers = handlers;
    this.#counters = counters;
    this.#targets = queues.map((queue) => ({
      queue,
      requests: new Requests(queue, { ...settings, includeDelayed }),
      isMissing: false,
      reportedAt: { outage: -Infinity, postponement: -Infinity },
    }));
    const retries = queues.map((queue) => {
      const { servers, retrySeconds } = queue[ENDPOINT].transport;
      return { servers: servers.length, retrySeconds };
    });
    this.#consumer = new Consumer({ ...settings, goal, queues: retries, random: Math.random });
    this.#neighbours = this.#roster.join(this.#consumer, () => this.#wake());
    this.finished = new Promise((resolve, reject) => {
      this.#finish = (failure) => (failure ? reject(failure.error) : resolve(this.#jobsStarted));
    });
    void this.#sleep();
    this.#wake();
  }

  get load(): Pick<WorkerStats, "running" | "waiting" | "paused"> {
    const now = monotonicSeconds();
    const paused = this.#targets.filter((_, index) => this.#consumer.isPaused(index, now));
    const { running, waiting } = this.#consumer;
    return { running: running.size, waiting: waiting.size, paused: paused.map(({ queue }) => queue.name) };
  }

  stop(graceSeconds: number): void {
    this.#tell({ type: "stop", graceSeconds });
  }

  #tell(event: Event): void {
    this.#events.push(event);
    this.#wake();
  }

  #wake(): void {
    if (this.#state !== "asleep") return;
    this.#state = "due";
    this.#resume();
  }

  /**
   * Takes the next step once woken. That step has this call's async context and not the waker's, so a handler that
   * reports progress does not pass its trace, or anything else in an `AsyncLocalStorage`, to later jobs.
   */
  async #sleep(): Promise<void> {
    this.#state = "asleep";
    await new Promise<void>((resolve) => (this.#resume = resolve));
    // Jobs that end together then share requests, and jobs that never yield cannot stop heartbeats.
    await nextTurn();
    this.#step();
  }

  #step(): void {
    if (this.#state === "ended") return;
    const events = this.#progress.size > 0 ? [...this.#progress.values(), ...this.#events] : this.#events;
    if (this.#progress.size > 0) this.#progress.clear();
    this.#events = [];
    void this.#sleep();
    const { now, commands, wakeAt } = this.#consumer.step(events, monotonicSeconds(), this.#neighbours);
    this.#roster.update(this.#consumer);
    this.#wakeBy(wakeAt);
    for (const command of commands) this.#obey(command);
    if (now >= this.#restsUntil) this.#startJobs(now);
    if (this.#toStart.length > 0) this.#wakeBy(this.#restsUntil);
  }

  /** Handlers that each block for a moment would, one after another, outlast a reservation. */
  #startJobs(since: number): void {
    const leases = this.#toStart;
    this.#toStart = [];
    for (const [index, lease] of leases.entries()) {
      if (lease.state !== "running") continue;
      void this.#run(lease);
      const now = monotonicSeconds();
      if (now - since < MAX_TURN_SECONDS) continue;
      this.#restsUntil = now + (now - since) * REST_SHARE;
      this.#toStart = leases.slice(index + 1);
      return;
    }
  }

  /** Waking early does no harm, so the alarm is only ever brought forward. */
  #wakeBy(at: number): void {
    if (this.#state === "ended" || at >= (this.#alarm?.at ?? Infinity)) return;
    this.#alarm?.cancel();
    const cancel = after(at - monotonicSeconds(), () => {
      this.#alarm = undefined;
      this.#wake();
    });
    this.#alarm = { at, cancel };
  }

  #obey(command: Command): void {
    switch (command.type) {
      case "send":
        return void this.#send(command.request);
      case "cancel":
        return void this.#inFlight.get(command.request)?.abort();
      case "start":
        return void this.#toStart.push(command.lease);
      case "abort":
        return void this.#attempts.get(command.lease)?.abandon(ABORT_REASONS[command.why]());
      case "forget":
        return void this.#forget(command.lease, command.outcome);
      case "paused":
        return void this.#reportPause(this.#targetOf(command).queue);
      case "postponed":
        return void this.#reportPostponement(this.#targetOf(command));
      case "end":
        return void this.#end(command.failure);
    }
  }

  async #send(request: Request): Promise<void> {
    const target = this.#targetOf(request);
    const controller = new AbortController();
    this.#inFlight.set(request, controller);
    try {
      this.#tell({ type: "answered", request, answer: await target.requests.send(request, controller.signal) });
      if (request.type === "reserve") target.isMissing = false;
    } catch (error) {
      const failure = failureOf(error);
      if (!controller.signal.aborted) this.#reportFailure(target, request, failure);
      this.#tell({ type: "failed", request, failure });
    } finally {
      this.#inFlight.delete(request);
    }
  }

  async #run(lease: Lease): Promise<void> {
    const attempt = this.#newAttempt(lease);
    this.#attempts.set(lease, attempt);
    this.#jobsStarted++;
    const verdict = await runTraced(attempt, this.#settings.group, () => this.#handlers.run(attempt));
    const seconds = monotonicSeconds() - attempt.startedAt;
    this.#counters.averageSeconds = movingAverage(this.#counters.averageSeconds || undefined, seconds);
    if (!attempt.isAbandoned) this.#tell({ type: "finished", lease, verdict, seconds });
  }

  #newAttempt(lease: Lease): Attempt {
    return new Attempt(this.#targetOf(lease).queue, lease.delivery, (value) => {
      const progress = encodeReport("progress", value);
      if (lease.state !== "running") return;
      this.#progress.set(lease, { type: "progressed", lease, progress });
      this.#wake();
    });
  }

  #forget(lease: Lease, outcome: Outcome): void {
    if (outcome !== "returned") this.#counters[outcome]++;
    if (outcome === "lost") {
      const attempt = this.#attempts.get(lease) ?? this.#newAttempt(lease);
      this.#settings.onError(ABORT_REASONS.lost(), attempt.job);
    }
    this.#attempts.delete(lease);
  }

  #end(failure: FailedTry | undefined): void {
    this.#state = "ended";
    this.#roster.leave(this.#consumer);
    this.#alarm?.cancel();
    for (const controller of this.#inFlight.values()) controller.abort();
    this.#finish(failure);
  }

  #reportFailure(target: Target, { type }: Request, { kind, error }: FailedTry): void {
    const { onError } = this.#settings;
    if (kind === "outage" || kind === "throttled") {
      this.#reportSparingly(target, "outage", () => error);
    } else if (type === "touch" || type === "settle") {
      onError(error);
    } else if (kind === "missing" && this.#goal === "run" && !target.isMissing) {
      target.isMissing = true;
      const message = `Queue "${target.queue.name}" does not exist yet; waiting for it`;
      onError(new PigeonholeError("queue_not_found", message, { cause: error }));
    }
  }

  #reportPause({ name }: Queue): void {
    const { pauseAfterFailures, pauseSeconds, onError } = this.#settings;
    onError(new Error(`${pauseAfterFailures} jobs in a row failed, so "${name}" rests for ${pauseSeconds} s`));
  }

  #reportPostponement(target: Target): void {
    const message = `A job in "${target.queue.name}" lapsed and must run alone, so it is put off for a while behind a long job`;
    this.#reportSparingly(target, "postponement", () => new Error(message));
  }

  #reportSparingly({ reportedAt }: Target, trouble: keyof Target["reportedAt"], errorOf: () => unknown): void {
    const now = monotonicSeconds();
    if (now < reportedAt[trouble] + REPORT_EVERY_SECONDS) return;
    reportedAt[trouble] = now;
    this.#settings.onError(errorOf());
  }

  #targetOf({ queue }: { queue: number }): Target {
    return this.#targets[queue] as Target;
  }
}

function processRoster(): Roster {
  const shared = globalThis as { [ROSTER]?: Roster };
  shared[ROSTER] ??= new Roster();
  return shared[ROSTER];
}
