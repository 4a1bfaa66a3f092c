import { checkSeconds } from "../checks.ts";
import { ENDPOINT } from "../endpoint.ts";
import { asTask } from "../job-type.ts";
import type { ReservedMessage } from "../message.ts";
import type { Queue } from "../queue.ts";
import type { Warnings } from "../warnings.ts";
import { type Assignment, type Counters, Driver } from "./driver.ts";
import { type Handler, type HandlerOptions, Handlers } from "./handlers.ts";
import type { Hook } from "./hooks.ts";
import { type WorkerOptions, type WorkerSettings, type WorkerStats, workerSettings } from "./options.ts";
import type { Task } from "./task.ts";

interface StopOn {
  /** The process signals that stop the worker. Give none if the application shuts down by itself. */
  signals?: readonly string[];
}

/** Runs the jobs of one or more queues, each at least once. */
export class Worker {
  readonly #queues: readonly Queue[];
  readonly #settings: WorkerSettings;
  readonly #warnings: Warnings;
  readonly #handlers: Handlers;
  readonly #counters: Counters = {
    succeeded: 0,
    retried: 0,
    fellBack: 0,
    dead: 0,
    lost: 0,
    cancelled: 0,
    averageSeconds: 0,
  };
  #current: { driver: Driver; finished: Promise<unknown> } | undefined;

  constructor(queues: Queue | readonly Queue[], options: WorkerOptions = {}) {
    this.#queues = [queues].flat();
    const [first] = this.#queues;
    if (!first || !this.#queues.every((queue) => queue?.[ENDPOINT])) {
      throw new TypeError("A worker needs at least one queue, from client.queue(name)");
    }
    this.#warnings = first[ENDPOINT].transport.warnings;
    this.#settings = workerSettings(
      this.#warnings.checked("Worker", options),
      this.#queues.map(({ name }) => name),
    );
    this.#handlers = new Handlers(this.#settings.onError);
  }

  /** Handles a task. What the handler returns is the job's result. If it throws, the job is tried again. */
  handle<Payload, Result = unknown>(
    task: Task<unknown, Payload, Result> | string,
    handler: Handler<NoInfer<Payload>, NoInfer<Result>>,
    options: HandlerOptions<NoInfer<Payload>, NoInfer<Result>> = {},
  ): this {
    const type = this.#warnings.checked("defineTask", asTask(task));
    this.#handlers.addTask(type, handler, this.#warnings.checked("handle", options));
    return this;
  }

  /** Handles every message that no task's handler takes, whatever its body. */
  handleMessages(handler: Handler<ReservedMessage>, options: HandlerOptions<ReservedMessage> = {}): this {
    this.#handlers.addOtherMessages(handler, this.#warnings.checked("handleMessages", options));
    return this;
  }

  /** Wraps every attempt in `hook`. The first hook added is the outermost. */
  use(hook: Hook): this {
    this.#handlers.addHook(hook);
    return this;
  }

  /**
   * Works until `stop` is called or the process gets one of `signals`; a second signal skips the grace period.
   * It rides out outages, and rejects only if the server refuses the worker, as for a revoked key.
   */
  async run(options: StopOn = {}): Promise<void> {
    const { signals = ["SIGTERM", "SIGINT"] } = this.#warnings.checked("run", options);
    await this.#work({ goal: "run" }, signals);
  }

  /** Runs one job if one is ready, and resolves to whether it did. */
  async processOne(): Promise<boolean> {
    return (await this.#work({ goal: "one" })) > 0;
  }

  /**
   * Works until no job is ready, and resolves to the number of attempts made.
   * With `includeDelayed`, it also waits for the jobs that are not due yet, retries among them.
   */
  processAll(options: { includeDelayed?: boolean } & StopOn = {}): Promise<number> {
    const { includeDelayed = false, signals } = this.#warnings.checked("processAll", options);
    return this.#work({ goal: "drain", includeDelayed }, signals);
  }

  /**
   * Takes no more jobs, and waits for the running ones to finish and be acknowledged. Any still running after
   * `graceSeconds` are aborted and given back. It resolves at most 2 seconds later, even if the server is down.
   */
  async stop(options: { graceSeconds?: number } = {}): Promise<void> {
    const { graceSeconds = this.#settings.graceSeconds } = this.#warnings.checked("stop", options);
    checkSeconds({ graceSeconds });
    const current = this.#current;
    current?.driver.stop(graceSeconds);
    await current?.finished;
  }

  /** This worker's own figures. For the queue's, see `queue.stats()`. */
  stats(): WorkerStats {
    return { running: 0, waiting: 0, ...this.#counters, paused: [], ...this.#current?.driver.load };
  }

  async #work(assignment: Assignment, signals: readonly string[] = []): Promise<number> {
    if (this.#current) throw new Error("This worker is already working: await stop() first");
    if (this.#handlers.isEmpty) throw new Error("This worker has no handler: call handle() first");
    const stopListening = this.#stopOn(signals);
    const driver = new Driver(this.#queues, assignment, this.#settings, this.#handlers, this.#counters);
    const attempts = driver.finished.finally(() => {
      stopListening();
      this.#current = undefined;
    });
    // A failure belongs to whoever started the work, not to whoever stops it.
    this.#current = { driver, finished: attempts.catch(() => {}) };
    return attempts;
  }

  #stopOn(signals: readonly string[]): () => void {
    const process: NodeJS.Process | undefined = globalThis.process;
    let { graceSeconds } = this.#settings;
    const onSignal = (): void => {
      this.#current?.driver.stop(graceSeconds);
      graceSeconds = 0;
    };
    for (const signal of signals) process?.on?.(signal, onSignal);
    return () => {
      for (const signal of signals) process?.off?.(signal, onSignal);
    };
  }
}
