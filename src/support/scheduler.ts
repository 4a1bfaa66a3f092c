const SLICE_MS = 8;
/** The longest that heavy work stands back for I/O. */
const MAX_GIVE_WAY_MS = 50;
/** How quickly the time that a key has used is forgiven. */
const HALF_LIFE_MS = 1000;
/** About a tenth of the loop, and enough that a pause to collect garbage, which is charged to anyone, makes no key heavy. */
const LIGHT_MS = 150;
const NEGLIGIBLE_MS = 0.5;

/** Runs a callback once every promise reaction that is now pending, or that those cause, has run. */
const afterMicrotasks = (callback: () => void): void => queueMicrotask(() => process.nextTick(callback));

/**
 * Shares the event loop. Work goes straight ahead until this turn of the loop has used its slice. The rest waits in a
 * line for its key, and after each round of I/O the keys that have lately used the least time go first. A light key
 * with no line does not wait for that round to end: it takes its time out of the next slice.
 *
 * Ask immediately before the work, as `if (scheduler.isDue) await scheduler.turn(key)`. With an `await` in between,
 * any number of tasks can pass the test before the first of them has used any time.
 */
export class Scheduler {
  private sliceEndsAt: number | undefined;
  private readonly lines = new Map<string, Set<() => void>>();
  private readonly usedMs = new Map<string, number>();
  private forgivenAt = 0;
  private isIoPending = false;
  private givingWaySince: number | undefined;
  /** The keys that are being served, the next one last. Empty between slices. */
  private served: string[] = [];
  /** How much of the next slice light keys have already had. */
  private advancedMs = 0;
  private isAdmitting = false;

  constructor(private readonly now: () => number = () => performance.now()) {}

  /** Whether further work must wait for its turn. */
  get isDue(): boolean {
    return this.now() >= this.slice();
  }

  turn(key: string): Promise<void> {
    this.slice();
    if (!this.lines.has(key) && this.used(key) < LIGHT_MS) this.serveEarly(key);
    return new Promise((resolve) => {
      this.lines.set(key, (this.lines.get(key) ?? new Set<() => void>()).add(resolve));
    });
  }

  /** Says that I/O is waiting which Node takes only one of in a turn, as it does connections. Heavy work waits for it. */
  expectIo(): void {
    this.isIoPending = true;
  }

  /** Starts a task now, or else in its turn. */
  run<T>(key: string, task: () => Promise<T>): Promise<T> {
    return this.isDue ? this.turn(key).then(task) : task();
  }

  /** Runs a generator to its end. Each `yield` is a place where others may go first. */
  async finish<T>(key: string, steps: Steps<T>): Promise<T> {
    for (;;) {
      if (this.isDue) await this.turn(key);
      const step = steps.next();
      if (step.done) return step.value;
    }
  }

  private slice(): number {
    if (this.sliceEndsAt !== undefined) return this.sliceEndsAt;
    setImmediate(this.serve);
    this.sliceEndsAt = this.now() + SLICE_MS;
    return this.sliceEndsAt;
  }

  private used(key: string): number {
    return this.usedMs.get(key) ?? 0;
  }

  private serveEarly(key: string): void {
    if (this.advancedMs >= SLICE_MS) return;
    this.served.push(key);
    if (this.isAdmitting) return;
    this.isAdmitting = true;
    afterMicrotasks(() => {
      const startedAt = this.now();
      this.admitUntil(startedAt + SLICE_MS - this.advancedMs, () => {
        this.sliceEndsAt = this.now();
        this.advancedMs += this.sliceEndsAt - startedAt;
      });
    });
  }

  private readonly serve = (): void => {
    if (this.lines.size > 0) this.serveLines();
    else this.sliceEndsAt = undefined;
    this.isIoPending = false;
    this.advancedMs = 0;
  };

  private serveLines(): void {
    this.forgive();
    const keys = [...this.lines.keys()].sort((a, b) => this.used(b) - this.used(a));
    const lightMs = Math.max(LIGHT_MS, this.used(keys[0] ?? "") / 4);
    const light = keys.filter((key) => this.used(key) < lightMs);
    const now = this.now();
    // Light work gets every other slice to itself, so that its commit does not wait behind a heavy step.
    const givesWay =
      this.givingWaySince === undefined
        ? light.length > 0 || this.advancedMs > 0 || this.isIoPending
        : this.isIoPending && now - this.givingWaySince < MAX_GIVE_WAY_MS;
    this.givingWaySince = givesWay ? (this.givingWaySince ?? now) : undefined;
    this.served = givesWay ? light : keys;
    this.admitUntil(now + SLICE_MS - (givesWay ? this.advancedMs : 0), () => setImmediate(this.serve));
  }

  /** Lets the tasks of the served keys go on one at a time, and charges each key for what follows. */
  private admitUntil(endsAt: number, onEnd: () => void): void {
    const [key, startedAt] = [this.served.at(-1), this.now()];
    this.isAdmitting = key !== undefined && startedAt < endsAt;
    if (key === undefined || !this.isAdmitting) {
      this.served = [];
      this.sliceEndsAt = this.lines.size > 0 ? startedAt : endsAt;
      onEnd();
      return;
    }
    this.sliceEndsAt = endsAt;
    if (!this.admit(key)) this.served.pop();
    afterMicrotasks(() => {
      this.usedMs.set(key, this.used(key) + this.now() - startedAt);
      this.admitUntil(endsAt, onEnd);
    });
  }

  /** Lets the first of a line go on, and says whether any are left. */
  private admit(key: string): boolean {
    const line = this.lines.get(key) ?? new Set();
    const [resume] = line;
    if (resume) line.delete(resume);
    resume?.();
    return line.size > 0 || !this.lines.delete(key);
  }

  private forgive(): void {
    const now = this.now();
    const factor = 0.5 ** ((now - this.forgivenAt) / HALF_LIFE_MS);
    this.forgivenAt = now;
    for (const [key, used] of this.usedMs) {
      if (used * factor < NEGLIGIBLE_MS) this.usedMs.delete(key);
      else this.usedMs.set(key, used * factor);
    }
  }
}

/** Long work, written as a generator that yields wherever it can be interrupted. */
export type Steps<T> = Generator<void, T, void>;
