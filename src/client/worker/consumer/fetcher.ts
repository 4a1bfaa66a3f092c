import { Backoff } from "./backoff.ts";
import type { Answer, ConsumerSettings, Delivery, FailedTry, FetchRequest, ReserveRequest, Step } from "./protocol.ts";

export const MAX_PREFETCH = 1000;
/** Short enough for the idle timeout of most proxies. */
const LONG_POLL_SECONDS = 20;
const DRAIN_POLL_SECONDS = 1;
/** While it holds jobs, a drain asks this often. A long poll would keep it waiting after the last one. */
const RECHECK_SECONDS = 0.25;
/** A server that is shutting down ends every wait at once. */
const MIN_POLL_SECONDS = 0.1;
/** The first try's timeout. Each failure adds as much again, in case the server is only slow. */
const TIMEOUT_SECONDS = 10;
/** When stopping, how many failures end the tries to give back what an unanswered reserve took. */
const FAILURES_WHEN_STOPPING = 4;

/** A queue is `blocked` when it has jobs that a delay or a limit holds back, and `drained` when it has none for the goal. */
type Supply = "unknown" | "empty" | "blocked" | "drained";

/** Each lot costs two commits, which is more than a smaller one gains. */
const MIN_LOT = 250;

/**
 * How many keyed jobs to ask for after a short answer, which says only that the other keys are held. Those that this
 * worker holds come free as it settles them, and with two even lots it works on one while the server frees the other.
 */
const lotOf = (held: number): number => Math.max(Math.ceil(held / 2), Math.min(held, MIN_LOT));

/** Decides when to ask one queue for jobs, and for how many. It has one request in flight at most. */
export class Fetcher {
  #supply: Supply = "unknown";
  #request: FetchRequest | undefined;
  #sentAt = -Infinity;
  /** It has answered that it has no more, and has been watched since. */
  #hasRunOut = false;
  /** Its latest request failed. */
  #isFailing = false;
  /** The queue may have changed since the request in flight was sent. */
  #isOutdated = false;
  /** Starts at one, doubles while the queue has more, and falls when it has fewer, so that workers share a burst. */
  #prefetch = 1;
  /** Whether the latest jobs had work keys. */
  #hasKeys = false;
  /** Reserves that may have taken jobs which never arrived, until those would have lapsed anyway. */
  #unanswered: { id: number; until: number }[] = [];
  /** Reserving goes on between the tries to undo those, in case only the undoing fails. */
  #isUndoNext = true;
  #requests = 0;
  #jobFailures = 0;
  #pausedUntil = -Infinity;
  #expectsJobsAt = -Infinity;
  readonly #queue: number;
  readonly #settings: ConsumerSettings;
  readonly #backoff: Backoff;

  constructor(queue: number, settings: ConsumerSettings) {
    this.#queue = queue;
    this.#settings = settings;
    this.#backoff = new Backoff(settings.queues[queue]?.servers ?? 1, settings.random);
  }

  /** The room that its request speaks for. One that may take long claims none, or it would starve the other queues. */
  get claim(): number {
    const request = this.#request;
    if (request?.type !== "reserve" || request.waitSeconds > 0) return 0;
    // A worker that is to run one job must not be given two.
    return !this.#isFailing || this.#settings.goal === "one" ? request.count : 0;
  }

  /** Whether no job can be on its way from the server, or stranded there. */
  get isQuiet(): boolean {
    return !this.#request && this.#unanswered.length === 0;
  }

  get isDrained(): boolean {
    return this.#supply === "drained" && this.isQuiet;
  }

  isPaused(now: number): boolean {
    return now < this.#pausedUntil;
  }

  /** Whether its next answer is worth keeping a slot free for. */
  mayHaveJobs(now: number): boolean {
    return !this.#hasRunOut && !this.#isFailing && !this.isPaused(now);
  }

  /** There is no room to ask, so unless a request is watching the queue, jobs may come to it unseen. */
  loseSight(): void {
    if (this.#request || this.#settings.goal === "one") return;
    this.#hasRunOut = false;
    this.#supply = "unknown";
  }

  /** Sends the request that is due, if any. Returns true if that was a reserve. */
  advance(step: Step, room: number, holdsJobs: boolean): boolean {
    if (this.#request) return false;
    this.#unanswered = this.#unanswered.filter(({ until }) => !step.reached(until));
    if (!step.reached(this.#backoff.retryAt)) return false;

    const next = room > 0 && step.reached(this.#pausedUntil) ? this.#next(step, room, holdsJobs) : undefined;
    const [unanswered] = this.#unanswered;
    const undo = unanswered && (this.#isUndoNext || !next);
    this.#request = undo ? { ...this.#common, type: "unreserve", id: unanswered.id } : next;
    if (!this.#request) {
      // Time spent not asking is no evidence of an outage.
      this.#backoff.reset();
      return false;
    }
    this.#sentAt = step.now;
    this.#isOutdated = false;
    step.emit({ type: "send", request: this.#request });
    return this.#request.type === "reserve";
  }

  #next(step: Step, room: number, holdsJobs: boolean): FetchRequest | undefined {
    const { goal } = this.#settings;
    if (this.#supply === "unknown") return this.#reserve(step, Math.min(this.#prefetch, room), 0);
    if (goal === "one") return undefined;
    if (goal === "run") return this.#reserve(step, 1, LONG_POLL_SECONDS);
    if (holdsJobs) return step.reached(this.#sentAt + RECHECK_SECONDS) ? this.#reserve(step, 1, 0) : undefined;
    if (this.#supply === "blocked" || step.now < this.#expectsJobsAt) return this.#reserve(step, 1, DRAIN_POLL_SECONDS);
    return this.#supply === "empty" ? { ...this.#common, type: "count" } : undefined;
  }

  #reserve(step: Step, count: number, waitSeconds: number): FetchRequest {
    return { ...this.#common, type: "reserve", id: ++this.#requests, count, waitSeconds, sentAt: step.now };
  }

  get #common(): { queue: number; timeoutSeconds: number } {
    return { queue: this.#queue, timeoutSeconds: TIMEOUT_SECONDS * (this.#backoff.failures + 1) };
  }

  /** `held` is how many of the queue's jobs the worker had before this answer. */
  answered(request: FetchRequest, { deliveries = [], backlog = 0 }: Answer, held: number): void {
    this.#request = undefined;
    this.#isFailing = false;
    this.#isUndoNext = true;
    if (request.type !== "unreserve") this.#backoff.reset();
    if (request.type === "reserve") this.#reserved(request, deliveries, held);
    else if (request.type === "count") this.#learn(backlog > 0 ? "blocked" : "drained");
    else this.#undone(request.id);
  }

  #reserved({ count, waitSeconds }: ReserveRequest, deliveries: readonly Delivery[], held: number): void {
    const received = deliveries.length;
    if (deliveries[0]) this.#hasKeys = deliveries[0].message.workKey !== undefined;
    const afterShortAnswer = this.#hasKeys ? lotOf(held + received) : received;
    const wanted = received < count ? afterShortAnswer : Math.max(this.#prefetch, count * 2);
    this.#prefetch = Math.min(Math.max(1, wanted), MAX_PREFETCH);
    this.#hasRunOut = received < count;
    if (received > 0) this.#learn("unknown");
    else this.#learn(this.#settings.goal === "one" ? "drained" : "empty");
    if (received === 0 && waitSeconds > 0) this.#backoff.retryAt = this.#sentAt + MIN_POLL_SECONDS;
  }

  /** Returns true if the worker should give up. */
  failed(request: FetchRequest, failure: FailedTry, now: number, isStopping: boolean): boolean {
    const { goal, queues, reservationSeconds } = this.#settings;
    const backoff = this.#backoff;
    this.#request = undefined;
    this.#isFailing = true;
    this.#isUndoNext = request.type !== "unreserve";
    if (request.type === "reserve" && failure.maybeApplied) {
      this.#unanswered.push({ id: request.id, until: now + reservationSeconds });
      // The answer may have been too large to arrive in time.
      this.slowDown();
    }
    const isFinal = failure.kind === "refused" || failure.kind === "missing";
    if (request.type === "unreserve" && isFinal) {
      // An older server cannot undo a reserve.
      this.#undone(request.id);
      return false;
    }
    // The first `enqueue` creates a queue, so one that is missing is merely empty.
    if (failure.kind === "missing" && goal !== "run") {
      this.#learn("drained");
      return false;
    }
    backoff.fail(failure, now);
    // A long poll would hide for its whole wait that the server is back, or is silent.
    this.#supply = "unknown";
    if (isStopping && backoff.failures >= FAILURES_WHEN_STOPPING && request.type === "unreserve") this.#unanswered = [];
    const isOutOfTime = backoff.hasTriedEveryServer && now - backoff.since >= (queues[this.#queue]?.retrySeconds ?? 0);
    return failure.kind === "refused" || (goal !== "run" && isOutOfTime && request.type !== "unreserve");
  }

  /** Cuts off the request in flight. One that may be carrying jobs is spared unless `isUrgent`. */
  cancel(step: Step, isUrgent: boolean): void {
    const request = this.#request;
    if (!request || request.type === "unreserve") return;
    const mayCarryJobs = request.type === "reserve" && request.waitSeconds === 0;
    if (isUrgent || !mayCarryJobs) step.emit({ type: "cancel", request });
  }

  /** A job that ends may have added others, or made room under a limit. */
  recheck(): void {
    this.#supply = "unknown";
    this.#isOutdated = true;
  }

  /** Keeps a drain from ending before jobs that it put off are due. */
  expectJobsAt(time: number): void {
    this.#expectsJobsAt = Math.max(this.#expectsJobsAt, time);
  }

  slowDown(): void {
    this.#prefetch = 1;
  }

  recordSuccess(): void {
    this.#jobFailures = 0;
  }

  /** Returns true if this failure starts a pause. */
  recordFailure(now: number): boolean {
    if (this.isPaused(now) || ++this.#jobFailures < this.#settings.pauseAfterFailures) return false;
    this.#jobFailures = 0;
    this.#pausedUntil = now + this.#settings.pauseSeconds;
    this.slowDown();
    return true;
  }

  #learn(supply: Supply): void {
    if (!this.#isOutdated) this.#supply = supply;
  }

  #undone(id: number): void {
    this.#unanswered = this.#unanswered.filter((reserve) => reserve.id !== id);
    this.#supply = "unknown";
  }
}
