import { Fetcher, MAX_PREFETCH } from "./fetcher.ts";
import { Isolation, isolationSecondsOf } from "./isolation.ts";
import { GATHER_SECONDS, Leases } from "./leases.ts";
import { Priority } from "./priority.ts";
import {
  type Answer,
  type ConsumerSettings,
  type Event,
  type FailedTry,
  type Lease,
  type Neighbours,
  type Presence,
  RETURNED,
  type Request,
  Step,
  type Verdict,
} from "./protocol.ts";

/** Quick jobs are reserved this far ahead, so that the slots do not run dry during a request. Slow ones never are. */
const LOOKAHEAD_SECONDS = 0.05;
const MAX_LOOKAHEAD_JOBS = 2000;
/** A job that has waited this long for a slot is better off with another worker. */
const MAX_WAIT_SECONDS = 1;
/** With more than this many outcomes unconfirmed, the worker takes fewer jobs. */
const MAX_UNSETTLED = 2000;
/** How long a stopping worker waits for the server, once it has no job to wait for. */
const FLUSH_SECONDS = 2;
/** The least that a running job is given to get out of a suspect's way. */
const MIN_PATIENCE_SECONDS = 5;
/** A suspect is put off for as long as the job in its way has been overdue, within these bounds. */
const MIN_POSTPONEMENT_SECONDS = 2;
const MAX_POSTPONEMENT_SECONDS = 60;
const LAPSES_IN_ORDER = 3;

interface QueueState {
  fetcher: Fetcher;
  leases: Leases;
}

/**
 * The consumer loop's decisions, with no I/O and no clock: events go in, and commands come out.
 * It is working until `#stop` is set, and is not stepped again once it has emitted `end`.
 */
export class Consumer implements Presence {
  readonly waiting = new Set<Lease>();
  /** The leases that fill a slot. A failed job keeps its own until it is released, which bounds those requests. */
  readonly running = new Set<Lease>();
  readonly #settings: ConsumerSettings;
  readonly #queues: QueueState[];
  /** The queues in the order in which they are offered room. */
  #turns: Fetcher[];
  readonly #priority: Priority | undefined;
  #isolation: Isolation | undefined;
  /** The waiting jobs that must run alone. */
  readonly #suspects = new Set<Lease>();
  #stop: { since: number; abortAt: number; failure?: FailedTry | undefined } | undefined;
  #hasStarted = false;
  /** How long jobs have been taking. Undefined until there is evidence. */
  #paceSeconds: number | undefined;
  #longestSeconds = 0;

  constructor(settings: ConsumerSettings) {
    this.#settings = settings;
    this.#queues = settings.queues.map((_, queue) => ({
      fetcher: new Fetcher(queue, settings),
      leases: new Leases(queue, settings, (step, lease) => this.#onGone(step, lease)),
    }));
    this.#turns = this.#queues.map(({ fetcher }) => fetcher);
    this.#priority = settings.priority && new Priority(settings.priority, this.#turns);
  }

  isPaused(queue: number, now: number): boolean {
    return this.#queueOf({ queue }).fetcher.isPaused(now);
  }

  get isIsolating(): boolean {
    return this.#isolation !== undefined;
  }

  get holdsJobs(): boolean {
    return this.#held > 0;
  }

  /**
   * A job far longer than any before it may never end, and the other slots must not idle behind it.
   * If it does end, it raises the bar, so a steady run of long jobs cannot starve a suspect.
   */
  get overdueAt(): number {
    const patience = Math.max(MIN_PATIENCE_SECONDS, 2 * this.#longestSeconds);
    for (const lease of this.running) if (lease.state === "running") return lease.since + patience;
    return Infinity;
  }

  /** Takes in what has happened, and decides what follows. Call it again on the next event, or at `wakeAt`. */
  step(events: readonly Event[], now: number, neighbours: Neighbours): Step {
    const step = new Step(now);
    for (const event of events) this.#apply(step, event);
    for (const { leases } of this.#queues) leases.expire(step, (lease) => this.#releaseIfAlone(step, lease));
    const wereRunning = this.running.size;
    if (this.#stop) this.#windDown(step, this.#stop.since, this.#stop.abortAt);
    else this.#startJobs(step, neighbours);
    const expectsAcks = this.running.size > wereRunning && (this.#paceSeconds ?? Infinity) < GATHER_SECONDS / 2;
    for (const { leases } of this.#queues) leases.advance(step, expectsAcks);
    this.#fetch(step, !this.#stop && !this.#isolation && !neighbours.areIsolating());
    if (this.#isFinished(step)) {
      for (const { leases } of this.#queues) leases.loseAll(step);
      step.emit({ type: "end", failure: this.#stop?.failure });
    }
    return step;
  }

  #apply(step: Step, event: Event): void {
    if (event.type === "finished") this.#finished(step, event.lease, event.verdict, event.seconds);
    else if (event.type === "answered") this.#answered(step, event.request, event.answer);
    else if (event.type === "failed") this.#failed(step, event.request, event.failure);
    else if (event.type === "progressed") this.#queueOf(event.lease).leases.report(event.lease, event.progress);
    else {
      // A later stop can only bring the end forward.
      this.#stop ??= { since: step.now, abortAt: Infinity };
      this.#stop.abortAt = Math.min(this.#stop.abortAt, step.now + event.graceSeconds);
    }
  }

  #answered(step: Step, request: Request, answer: Answer): void {
    const { fetcher, leases } = this.#queueOf(request);
    if (request.type === "touch" || request.type === "settle") {
      leases.answered(step, request, answer);
      this.#isolation?.answered(request);
      return;
    }
    fetcher.answered(request, answer, leases.size);
    if (request.type !== "reserve") return;
    // While a drain waits for one queue, the others may fill again.
    if (request.waitSeconds > 0) for (const other of this.#turns) if (other.isDrained) other.recheck();
    for (const delivery of answer.deliveries ?? []) {
      const lease = leases.hold(delivery, request, step.now);
      this.waiting.add(lease);
      this.#priority?.add(lease);
      if (delivery.isSuspect) this.#suspects.add(lease);
      if (fetcher.isPaused(step.now)) this.#settle(lease, RETURNED);
    }
  }

  #failed(step: Step, request: Request, failure: FailedTry): void {
    const { fetcher, leases } = this.#queueOf(request);
    if (request.type === "touch" || request.type === "settle") {
      leases.failed(step, request, failure);
      this.#isolation?.failed(request, failure, step.now);
    } else if (fetcher.failed(request, failure, step.now, this.#stop !== undefined)) {
      this.#stop ??= { since: step.now, abortAt: step.now + this.#settings.graceSeconds, failure };
    }
  }

  #finished(step: Step, lease: Lease, verdict: Verdict, seconds: number): void {
    // A handler may return long after the worker let go of its job.
    if (lease.state !== "running") return;
    this.#paceSeconds = movingAverage(this.#paceSeconds, seconds);
    this.#longestSeconds = Math.max(this.#longestSeconds, seconds);
    this.#settle(lease, verdict);
    if (!verdict.release) this.running.delete(lease);

    const { fetcher } = this.#queueOf(lease);
    if (verdict.outcome === "succeeded") fetcher.recordSuccess();
    else if (!verdict.release?.silent && fetcher.recordFailure(step.now)) {
      for (const other of this.waiting) if (other.queue === lease.queue) this.#settle(other, RETURNED);
      step.emit({ type: "paused", queue: lease.queue });
    }
  }

  /** The server may have heard the heartbeats whose answers never came, and would blame the job for its lapse. */
  #releaseIfAlone(step: Step, lease: Lease): boolean {
    if (lease !== this.#isolation?.lease) return false;
    if (lease.state === "running") step.emit({ type: "abort", lease, why: "lost" });
    this.#settle(lease, { outcome: "lost", release: { silent: true } });
    return true;
  }

  #startJobs(step: Step, neighbours: Neighbours): void {
    if (this.#isolation?.lease.state === "running" && this.#isolation.watch(step)) this.#isolation = undefined;
    const suspect = this.#isolation?.lease ?? this.#nextSuspect();
    if (suspect?.state === "waiting" && !neighbours.areIsolating()) {
      const overdueAt = Math.min(this.overdueAt, neighbours.overdueAt());
      if (step.reached(overdueAt)) this.#postponeSuspects(step, step.now - overdueAt);
      else this.#isolate(step, suspect, overdueAt < Infinity, neighbours.holdJobs());
    }
    if (this.#isolation || neighbours.areIsolating()) this.#giveBackWaiting(this.#isolation?.lease);
    else this.#fillSlots(step);
  }

  /** The oldest, until lapses keep coming. Then it may be a long job that keeps the culprit from ever running alone. */
  #nextSuspect(): Lease | undefined {
    const [oldest] = this.#suspects;
    if (!oldest || oldest.delivery.lapses <= LAPSES_IN_ORDER) return oldest;
    return [...this.#suspects][Math.floor(this.#settings.random() * this.#suspects.size)];
  }

  #fillSlots(step: Step): void {
    const priority = this.#priority;
    const hasSlot = (): boolean => this.running.size < this.#settings.concurrency;
    while (priority && hasSlot()) {
      const lease = priority.take(step.now);
      if (!lease) break;
      this.#start(step, lease);
    }
    for (const lease of this.waiting) {
      if (lease.isInDoubt) continue;
      if (!priority && hasSlot()) this.#start(step, lease);
      else if (step.reached(lease.since + MAX_WAIT_SECONDS)) this.#giveBackSurplus(lease);
      else break;
    }
  }

  #isolate(step: Step, suspect: Lease, areRunning: boolean, neighboursHoldJobs: boolean): void {
    const { fetcher, leases } = this.#queueOf(suspect);
    this.#isolation ??= new Isolation(suspect, leases);
    // Suspects come in runs, and only one at a time is of use.
    fetcher.slowDown();
    const others = { areRunning, areHeld: this.#held > 1 || neighboursHoldJobs };
    if (this.#isolation.prepare(step, others)) this.#start(step, suspect);
  }

  /** One that has been put off for long enough runs like any other job, where a lapse is not held against it. */
  #postponeSuspects(step: Step, overdueSeconds: number): void {
    const delaySeconds = Math.min(Math.max(MIN_POSTPONEMENT_SECONDS, overdueSeconds), MAX_POSTPONEMENT_SECONDS);
    const verdict: Verdict = { outcome: "returned", release: { silent: true, delaySeconds } };
    for (const lease of this.#suspects) {
      this.#suspects.delete(lease);
      if (overdueSeconds >= isolationSecondsOf(lease)) continue;
      this.#settle(lease, verdict);
      step.emit({ type: "postponed", queue: lease.queue });
    }
    this.#isolation = undefined;
  }

  /** Other workers can run them meanwhile, and a crash here will not make suspects of them. */
  #giveBackWaiting(except?: Lease): void {
    for (const lease of this.waiting) if (lease !== except) this.#settle(lease, RETURNED);
  }

  #start(step: Step, lease: Lease): void {
    this.#hasStarted = true;
    lease.state = "running";
    lease.since = step.now;
    this.#stopWaiting(lease);
    this.running.add(lease);
    step.emit({ type: "start", lease });
  }

  /** The jobs have turned slow, and the old pace would only fill the line again. */
  #giveBackSurplus(lease: Lease): void {
    this.#settle(lease, RETURNED);
    this.#paceSeconds = undefined;
    this.#queueOf(lease).fetcher.slowDown();
  }

  #fetch(step: Step, wantsJobs: boolean): void {
    if (this.#priority) {
      // For one job, a request to any queue takes the room of all.
      const trim = this.#settings.goal === "one" ? (room: number) => Math.min(room, this.#room) : worthAsking;
      this.#priority.fetch(step, wantsJobs ? this.#capacity : 0, this.holdsJobs, trim);
      return;
    }
    const served = this.#turns.filter((fetcher) => fetcher.advance(step, wantsJobs ? this.#room : 0, this.holdsJobs));
    if (served.length > 0) this.#turns = [...this.#turns.filter((fetcher) => !served.includes(fetcher)), ...served];
  }

  /** How many more jobs are worth reserving. */
  get #room(): number {
    const claimed = this.#turns.reduce((sum, fetcher) => sum + fetcher.claim, 0);
    if (this.#settings.goal === "one") return this.#hasStarted ? 0 : 1 - claimed - this.#held;
    return worthAsking(this.#capacity - this.waiting.size - claimed, this.waiting.size);
  }

  /** How many jobs are worth having ready to start, those that are waiting included. */
  get #capacity(): number {
    const { goal, concurrency } = this.#settings;
    if (goal === "one") return this.#room;
    const finishingSoon = (concurrency * LOOKAHEAD_SECONDS) / (this.#paceSeconds ?? Infinity);
    const lookahead = Math.min(MAX_LOOKAHEAD_JOBS, Math.floor(finishingSoon) || 0);
    const busy = Math.max(this.running.size, this.#held - MAX_UNSETTLED - this.waiting.size);
    return concurrency + lookahead - busy;
  }

  #windDown(step: Step, since: number, abortAt: number): void {
    this.#giveBackWaiting();
    const isUrgent = step.reached(since + FLUSH_SECONDS / 2);
    for (const { fetcher } of this.#queues) fetcher.cancel(step, isUrgent);
    if (!step.reached(abortAt)) return;
    for (const lease of this.running) {
      if (lease.state !== "running") continue;
      this.#settle(lease, RETURNED);
      step.emit({ type: "abort", lease, why: "stopping" });
    }
  }

  #isFinished(step: Step): boolean {
    if (this.#stop && step.reached(this.#stop.abortAt + FLUSH_SECONDS)) return true;
    if (this.#held > 0) return false;
    const isQuiet = this.#turns.every((fetcher) => fetcher.isQuiet);
    if (this.#stop) return isQuiet || step.reached(this.#stop.since + FLUSH_SECONDS);
    if (this.#settings.goal === "one" && this.#hasStarted) return isQuiet;
    return this.#turns.every((fetcher) => fetcher.isDrained);
  }

  #settle(lease: Lease, verdict: Verdict): void {
    this.#stopWaiting(lease);
    this.#queueOf(lease).leases.settle(lease, verdict);
  }

  #onGone(step: Step, lease: Lease): void {
    this.#stopWaiting(lease);
    this.running.delete(lease);
    if (lease === this.#isolation?.lease) this.#isolation = undefined;
    if (this.#settings.goal !== "drain") return;
    const { outcome, release } = lease.verdict ?? {};
    if (outcome === "returned" && release?.delaySeconds) {
      this.#queueOf(lease).fetcher.expectJobsAt(step.now + release.delaySeconds);
    }
    for (const fetcher of this.#turns) fetcher.recheck();
  }

  #stopWaiting(lease: Lease): void {
    if (!this.waiting.delete(lease)) return;
    this.#priority?.delete(lease);
    if (lease.delivery.isSuspect) this.#suspects.delete(lease);
  }

  get #held(): number {
    return this.#queues.reduce((sum, { leases }) => sum + leases.size, 0);
  }

  #queueOf({ queue }: { queue: number }): QueueState {
    return this.#queues[queue] as QueueState;
  }
}

/** Each reserve is a commit, so a line that is still long is not topped up in small steps. */
function worthAsking(room: number, waiting: number): number {
  return room >= Math.min(2 * waiting, MAX_PREFETCH) ? room : 0;
}

export function movingAverage(average: number | undefined, latest: number): number {
  return average === undefined ? latest : average + (latest - average) / 10;
}
