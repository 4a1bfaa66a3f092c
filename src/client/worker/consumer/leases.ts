import { Backoff } from "./backoff.ts";
import type {
  Answer,
  ConsumerSettings,
  Delivery,
  FailedTry,
  Lease,
  Outcome,
  ReserveRequest,
  SettleRequest,
  Step,
  TouchRequest,
  Verdict,
} from "./protocol.ts";

const ACK = "ack";
const MAX_BATCH = 1000;
/** Of results and progress in one request, which then stays under a mebibyte. */
const MAX_BATCH_CHARACTERS = 256 * 1024;
/** While quick jobs are being started, an ack waits up to this long for theirs. Each request is a commit. */
export const GATHER_SECONDS = 0.02;
const HEARTBEATS_PER_LEASE = 3;
/** A heartbeat is how a worker hears that a job was cancelled, so a job that runs for this long has one this often. */
const CANCEL_CHECK_SECONDS = 3;
const PROGRESS_EVERY_SECONDS = 0.2;
/** The longest that a server may stay silent before the next is tried, however long the lease. */
const MAX_SILENCE_SECONDS = 5;
/** Heartbeats keep a lease alive while it is settled, so a short lease is no reason to cut off a slow commit. */
const MIN_SETTLE_SECONDS = 3;

/** Leases with the same verdict. They have one request in flight, and those that come meanwhile share the next. */
interface Batch {
  leases: Lease[];
  isSending: boolean;
  /** When it began to wait for more, if it has. */
  gatheringSince?: number | undefined;
  backoff: Backoff;
}

/** The leases held in one queue. Keeps them alive, and settles them in batches. */
export class Leases {
  /** Waiting or running. */
  readonly #active = new Set<Lease>();
  /** No active lease expires before this. */
  #firstExpiryAt = Infinity;
  readonly #settling = new Set<Lease>();
  readonly #batches = new Map<string, Batch>();
  #heartbeatAt = 0;
  #lastHeartbeat: TouchRequest | undefined;
  /** When the latest heartbeat was sent. Infinity until it is answered, since its retries keep their own time. */
  #checkedAt = -Infinity;
  readonly #heartbeatBackoff: Backoff;
  /** The running leases whose latest progress has yet to be sent. */
  readonly #unreported = new Set<Lease>();
  /** Infinity while a report is in flight, so that none can overtake another. */
  #reportAt = 0;
  readonly #queue: number;
  readonly #settings: ConsumerSettings;
  readonly #onGone: (step: Step, lease: Lease) => void;
  readonly #periodSeconds: number;
  readonly #silenceSeconds: number;

  constructor(queue: number, settings: ConsumerSettings, onGone: (step: Step, lease: Lease) => void) {
    this.#queue = queue;
    this.#settings = settings;
    this.#onGone = onGone;
    this.#heartbeatBackoff = this.newBackoff();
    this.#periodSeconds = settings.reservationSeconds / HEARTBEATS_PER_LEASE;
    this.#silenceSeconds = Math.min(this.#periodSeconds / 2, MAX_SILENCE_SECONDS);
  }

  get size(): number {
    return this.#active.size + this.#settling.size;
  }

  newBackoff(): Backoff {
    return new Backoff(this.#settings.queues[this.#queue]?.servers ?? 1, this.#settings.random);
  }

  /**
   * A reservation may have begun as soon as it was asked for, so it is timed from then.
   * If that leaves its first heartbeat overdue, the heartbeat goes at once, and is given time to be answered.
   */
  hold(delivery: Delivery, { sentAt, waitSeconds }: ReserveRequest, now: number): Lease {
    const dueAt = sentAt + this.#periodSeconds;
    const isOverdue = dueAt <= now;
    if (this.size === 0 || isOverdue) {
      this.#lastHeartbeat = undefined;
      this.#heartbeatAt = dueAt;
      this.#checkedAt = -Infinity;
    }
    const lease: Lease = {
      queue: this.#queue,
      delivery,
      state: "waiting",
      since: now,
      expiresAt: (isOverdue ? now : sentAt) + this.#settings.reservationSeconds,
      isInDoubt: dueAt + waitSeconds <= now,
      verdict: undefined,
      progress: undefined,
      maybeSettled: false,
      endedEarly: false,
    };
    this.#active.add(lease);
    this.#firstExpiryAt = Math.min(this.#firstExpiryAt, lease.expiresAt);
    return lease;
  }

  report(lease: Lease, progress: string): void {
    if (lease.state !== "running" || lease.progress === progress) return;
    lease.progress = progress;
    this.#unreported.add(lease);
  }

  settle(lease: Lease, verdict: Verdict): void {
    lease.state = "settling";
    lease.verdict = verdict;
    this.#active.delete(lease);
    this.#settling.add(lease);
    const key = keyOf(verdict.release);
    const batch = this.#batches.get(key);
    if (batch) batch.leases.push(lease);
    else this.#batches.set(key, { leases: [lease], isSending: false, backoff: this.newBackoff() });
  }

  /** Lets go of the waiting and running jobs that another worker may have by now, unless `isTaken` takes them over. */
  expire(step: Step, isTaken: (lease: Lease) => boolean): void {
    if (!step.reached(this.#firstExpiryAt)) return;
    this.#firstExpiryAt = Infinity;
    for (const lease of this.#active) {
      if (!step.reached(lease.expiresAt)) this.#firstExpiryAt = Math.min(this.#firstExpiryAt, lease.expiresAt);
      else if (!isTaken(lease)) this.#letGo(step, lease, "lost");
    }
  }

  /** Sends the heartbeat, the progress and the settlements that are due. */
  advance(step: Step, expectsAcks = false): void {
    for (const [key, batch] of this.#batches) {
      if (!batch.isSending && !(expectsAcks && key === ACK && gathers(step, batch))) this.#send(step, key, batch);
    }
    if (this.#unreported.size > 0) this.#sendProgress(step);
    const [oldest] = this.#active;
    const checkAt = Math.max(oldest?.since ?? Infinity, this.#checkedAt) + CANCEL_CHECK_SECONDS;
    if (this.size === 0 || !step.reached(Math.min(this.#heartbeatAt, checkAt))) return;
    this.#checkedAt = Infinity;
    this.#lastHeartbeat = this.touch(step, [...this.#active, ...this.#settling]);
    // A slow answer still counts, so the next try goes out beside this one, and not in its place.
    this.#heartbeatAt = step.now + this.#silenceSeconds;
    step.reached(this.#heartbeatAt);
  }

  /** A job that has ended sends its last progress with its settlement. */
  #sendProgress(step: Step): void {
    for (const lease of this.#unreported) if (lease.state !== "running") this.#unreported.delete(lease);
    if (this.#unreported.size === 0 || !step.reached(this.#reportAt)) return;
    const leases = takeBatch([...this.#unreported]);
    for (const lease of leases) this.#unreported.delete(lease);
    this.#reportAt = Infinity;
    this.touch(step, leases, undefined, true);
  }

  #send(step: Step, key: string, batch: Batch): void {
    const { backoff } = batch;
    // The work is done, so it is worth asking for as long as the reservation may be good, and once in any case.
    if (backoff.failures > 0) {
      for (const lease of batch.leases) if (step.reached(lease.expiresAt)) this.#letGo(step, lease, "lost");
      batch.leases = batch.leases.filter((lease) => lease.state !== "gone");
    }
    const [first] = batch.leases;
    if (!first) return void this.#batches.delete(key);
    if (!step.reached(backoff.retryAt)) return;
    batch.isSending = true;
    batch.gatheringSince = undefined;
    const request: SettleRequest = {
      type: "settle",
      queue: this.#queue,
      leases: takeBatch(batch.leases),
      release: first.verdict?.release,
      // It grows, in case the server is only slow.
      timeoutSeconds: Math.max(2 * this.#silenceSeconds, MIN_SETTLE_SECONDS) * (backoff.failures + 1),
    };
    step.emit({ type: "send", request });
  }

  touch(step: Step, leases: Lease[], alone?: boolean, reports = false): TouchRequest {
    const request: TouchRequest = {
      type: "touch",
      queue: this.#queue,
      leases,
      alone,
      reports,
      sentAt: step.now,
      timeoutSeconds: this.#settings.reservationSeconds,
      failOverSeconds: this.#silenceSeconds,
    };
    step.emit({ type: "send", request });
    return request;
  }

  answered(step: Step, request: TouchRequest | SettleRequest, { stale = new Set(), gone }: Answer): void {
    const isStale = (lease: Lease): boolean => stale.size > 0 && stale.has(lease.delivery.message.reservationId);
    if (request.type === "settle") {
      this.#batchOf(request).backoff.reset();
      for (const lease of request.leases) {
        if (isStale(lease)) this.#foundStale(step, lease, gone);
        else this.#letGo(step, lease, (lease.verdict as Verdict).outcome);
      }
      return;
    }
    const renewedUntil = request.sentAt + this.#settings.reservationSeconds;
    for (const lease of request.leases) {
      if (!isStale(lease)) {
        lease.expiresAt = Math.max(lease.expiresAt, renewedUntil);
        lease.isInDoubt = false;
      } else if (lease.state !== "settling" || lease.maybeSettled) {
        this.#foundStale(step, lease, gone);
      } else {
        // A job looks stale as soon as it is settled. That answer is still to come, and will say how things went.
        lease.endedEarly ||= step.now < lease.expiresAt;
      }
    }
    if (request.reports) this.#reportAt = request.sentAt + PROGRESS_EVERY_SECONDS;
    if (request !== this.#lastHeartbeat) return;
    this.#checkedAt = request.sentAt;
    this.#heartbeatBackoff.reset();
    this.#heartbeatAt = request.sentAt + this.#periodSeconds;
  }

  failed(step: Step, request: TouchRequest | SettleRequest, failure: FailedTry): void {
    const expiresAt = request.leases.reduce((earliest, lease) => Math.min(earliest, lease.expiresAt), Infinity);
    const lastChanceAt = expiresAt - this.#silenceSeconds;
    if (request.type === "touch") {
      // A queue that is deleted takes its reservations with it.
      if (failure.kind === "missing") {
        for (const lease of request.leases) if (lease.state !== "settling") this.#letGo(step, lease, "lost");
      }
      if (request.reports) {
        this.#reportAt = step.now + Math.max(failure.retryAfterSeconds, this.#silenceSeconds);
        if (failure.kind !== "refused") for (const lease of request.leases) this.#unreported.add(lease);
      }
      if (request !== this.#lastHeartbeat) return;
      this.#heartbeatBackoff.fail(failure, step.now, lastChanceAt);
      this.#heartbeatAt = Math.min(
        this.#heartbeatBackoff.retryAt,
        Math.max(expiresAt, step.now + this.#silenceSeconds),
      );
      return;
    }
    const batch = this.#batchOf(request);
    batch.backoff.fail(failure, step.now, lastChanceAt);
    batch.leases.unshift(...request.leases);
    for (const lease of request.leases) {
      lease.maybeSettled ||= failure.maybeApplied;
      if (lease.maybeSettled && lease.endedEarly) this.#letGo(step, lease, (lease.verdict as Verdict).outcome);
      else if (failure.kind === "refused" || failure.kind === "missing") this.#letGo(step, lease, "lost");
    }
  }

  loseAll(step: Step): void {
    for (const lease of [...this.#active, ...this.#settling]) {
      this.#letGo(step, lease, lease.endedEarly ? (lease.verdict as Verdict).outcome : "lost");
    }
  }

  /** The batch of a request that has just ended. */
  #batchOf(request: SettleRequest): Batch {
    const batch = this.#batches.get(keyOf(request.release)) as Batch;
    batch.isSending = false;
    return batch;
  }

  /** A reservation that is gone before its time was settled by the try whose answer never came, or cancelled. */
  #foundStale(step: Step, lease: Lease, gone: Answer["gone"]): void {
    const isEarly = step.now < lease.expiresAt;
    const isCancelled = isEarly && gone?.has(lease.delivery.message.reservationId);
    if (isEarly && lease.maybeSettled) this.#letGo(step, lease, (lease.verdict as Verdict).outcome);
    else this.#letGo(step, lease, isCancelled ? "cancelled" : "lost");
  }

  #letGo(step: Step, lease: Lease, outcome: Outcome): void {
    if (!this.#settling.delete(lease) && !this.#active.delete(lease)) return;
    if (lease.state === "running") step.emit({ type: "abort", lease, why: outcome === "cancelled" ? outcome : "lost" });
    lease.state = "gone";
    step.emit({ type: "forget", lease, outcome });
    this.#onGone(step, lease);
  }
}

/** Whether a batch may wait for more. */
function gathers(step: Step, batch: Batch): boolean {
  if (batch.leases.length === 0 || batch.leases.length >= MAX_BATCH) return false;
  batch.gatheringSince ??= step.now;
  return !step.reached(batch.gatheringSince + GATHER_SECONDS);
}

/** Removes from the front as many leases as one request may carry. */
function takeBatch(leases: Lease[]): Lease[] {
  let [count, characters] = [0, 0];
  for (const { progress, verdict } of leases) {
    characters += (progress?.length ?? 0) + (verdict?.result?.length ?? 0);
    if (count === MAX_BATCH || characters > MAX_BATCH_CHARACTERS) break;
    count++;
  }
  return leases.splice(0, count);
}

/** One request carries one delay and one error. */
function keyOf(release: Verdict["release"]): string {
  return release ? JSON.stringify(release) : ACK;
}
