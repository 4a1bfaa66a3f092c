import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync } from "node:fs";
import { Socket } from "node:net";
import { stripVTControlCharacters } from "node:util";
import { messageOf } from "../../client/errors.ts";
import type { Job } from "../../client/index.ts";
import { after, onAbort, sleep } from "../../client/timing.ts";
import { MAX_ERROR_CHARACTERS } from "../../model/limits.ts";
import { CommandError, EXIT } from "./errors.ts";
import { write, writeTo } from "./output.ts";
import { type Pipe, takePipe } from "./pipes.ts";
import { Relay } from "./relay.ts";

const KILL_AFTER_MS = 5000;
const POLL_SECONDS = 0.05;
const HAS_PROCESS_GROUPS = process.platform !== "win32";
/** This leaves room for what the worker library adds to an error's message. */
const MAX_MESSAGE_CHARACTERS = MAX_ERROR_CHARACTERS - 64;
/** Enough to fill a job's error, however wide its characters. */
const TAIL_BYTES = 8 * MAX_ERROR_CHARACTERS;

/**
 * Resolves if the command exits with 0. A `CommandError` is not the job's doing: the command cannot be started, or its
 * output cannot be written. If the run is cut short, this settles only once all that the command started has ended.
 */
export async function runForJob(command: string[], job: Job, timeoutSeconds: number | undefined): Promise<void> {
  const [program = ""] = command;
  // A terminal is shared as it is. Any other output can fail, which must not look like the job's failure.
  const relaysOutput = !process.stdout.isTTY;
  const [outPipe, errorPipe] = [relaysOutput ? await takePipe() : undefined, await takePipe()];
  const child = await start(command, job, [outPipe, errorPipe], relaysOutput);

  let tail = Buffer.alloc(0);
  const output = relaysOutput ? new Relay(readerOf(outPipe, child.stdout), write) : undefined;
  const errors = new Relay(readerOf(errorPipe, child.stderr), (chunk) => {
    tail = Buffer.concat([tail, chunk]).subarray(-TAIL_BYTES);
    return writeTo(process.stderr, chunk).catch(() => {});
  });
  // A command need not read its input: its exit code alone says how it went.
  child.stdin?.on("error", () => {});
  // Its input stays open if the rest cannot be fetched, so that it does not take a part for the whole.
  const stop = new AbortController();
  const stopListening = onAbort(job.signal, () => stop.abort());
  let unfetched: { error: unknown } | undefined;
  feed(child, job, stop.signal).catch((error: unknown) => {
    if (!stop.signal.aborted) unfetched = { error };
    stop.abort();
  });
  if (job.signal.aborted) stop.abort();

  const failure = await outcomeOf(child, stop.signal, timeoutSeconds);
  stopListening();
  stop.abort();
  child.stdin?.destroy();
  await Promise.all([output?.flush(job.signal), errors.flush(job.signal)]);
  if (output?.failure) throw new CommandError(EXIT.failed, messageOf(output.failure));
  if (unfetched) throw unfetched.error;
  if (failure) throw errorWithTail(`${program} ${failure}`, tail);
}

async function feed({ stdin }: ChildProcess, { queue, message }: Job, signal: AbortSignal): Promise<void> {
  if (!message.blob) return void stdin?.end(message.bytes());
  for await (const piece of queue.download(message, { signal })) {
    if (await new Promise((resolve) => stdin?.write(piece, resolve))) return;
  }
  stdin?.end();
}

async function start(
  [program = "", ...args]: string[],
  job: Job,
  pipes: [output: Pipe | undefined, errors: Pipe | undefined],
  relaysOutput: boolean,
): Promise<ChildProcess> {
  try {
    job.signal.throwIfAborted();
    const child = spawn(program, args, {
      env: { ...process.env, ...describeJob(job) },
      stdio: ["pipe", relaysOutput ? (pipes[0]?.writer ?? "pipe") : "inherit", pipes[1]?.writer ?? "pipe"],
      // In a group of its own, it is spared a Ctrl-C meant for the worker, and can be ended with all that it started.
      detached: HAS_PROCESS_GROUPS,
    });
    await once(child, "spawn");
    return child;
  } catch (error) {
    for (const pipe of pipes) if (pipe) closeSync(pipe.reader);
    if (job.signal.aborted) throw error;
    const remedy = 'Check that it is installed and executable. For shell syntax, use: -- sh -c "…"';
    throw new CommandError(EXIT.usage, `Cannot run ${program}: ${messageOf(error)}`, remedy);
  } finally {
    for (const pipe of pipes) if (pipe) closeSync(pipe.writer);
  }
}

function describeJob({ queue, message, attempt }: Job): NodeJS.ProcessEnv {
  return {
    MESSAGE_QUEUE: queue.name,
    MESSAGE_ID: message.id,
    MESSAGE_PARTITION: String(message.partition),
    MESSAGE_ATTEMPT: String(attempt),
    MESSAGE_CONTENT_TYPE: message.contentType ?? "",
    MESSAGE_SCHEDULE: message.schedule?.name ?? "",
    MESSAGE_DUE_AT: message.schedule?.dueAt.toISOString() ?? "",
    MESSAGE_METADATA: JSON.stringify(message.metadata ?? {}),
    // Where a message has none, these unset the worker's own.
    TRACEPARENT: message.traceparent,
    TRACESTATE: message.tracestate,
  };
}

function readerOf(pipe: Pipe | undefined, builtIn: ChildProcess["stdout"]): Socket {
  return pipe ? new Socket({ fd: pipe.reader, readable: true, writable: false }) : (builtIn as Socket);
}

/** How the run failed, or undefined if it did not. */
async function outcomeOf(
  child: ChildProcess,
  aborted: AbortSignal,
  timeoutSeconds = Infinity,
): Promise<string | undefined> {
  let cutShort: { reason: string; ended: Promise<void> } | undefined;
  const end = (reason: string): void => {
    cutShort ??= { reason, ended: endGroup(child) };
  };
  const cancelTimeout = after(timeoutSeconds, () => end(`timed out after ${timeoutSeconds} s`));
  const stopListening = onAbort(aborted, () => end("was stopped"));
  if (aborted.aborted) end("was stopped");
  const [code, signal] = await once(child, "exit");
  cancelTimeout();
  stopListening();
  await cutShort?.ended;
  if (cutShort) return cutShort.reason;
  if (signal) return `was ended by ${signal}`;
  return code === 0 ? undefined : `exited with ${code}`;
}

/** The grace is the whole group's: a shell dies of SIGTERM at once, while the program that it ran is still tidying up. */
async function endGroup(child: ChildProcess): Promise<void> {
  const deadline = performance.now() + KILL_AFTER_MS;
  signalGroup(child, "SIGTERM");
  while (signalGroup(child, 0)) {
    if (performance.now() >= deadline) return void signalGroup(child, "SIGKILL");
    await sleep(POLL_SECONDS);
  }
}

/** False if the whole group has ended already. */
function signalGroup(child: ChildProcess, signal: NodeJS.Signals | 0): boolean {
  try {
    return HAS_PROCESS_GROUPS && child.pid ? process.kill(-child.pid, signal) : child.kill(signal);
  } catch {
    return false;
  }
}

/** A server keeps the start of a long error, and a program says last what went wrong, so the text is cut to fit here. */
function errorWithTail(summary: string, standardError: Buffer): Error {
  const text = stripVTControlCharacters(standardError.toString()).trim();
  const room = Math.max(1, MAX_MESSAGE_CHARACTERS - `${summary}\n…`.length);
  const tail = text.length > room ? `…${text.slice(-room).toWellFormed()}` : text;
  // This program's stack says nothing about the job.
  return Object.assign(new Error(tail ? `${summary}\n${tail}` : summary), { stack: undefined });
}
