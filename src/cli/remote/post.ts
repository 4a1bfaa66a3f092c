import { existsSync } from "node:fs";
import { type Command, Option } from "commander";
import { hasCode } from "../../client/errors.ts";
import type { Client, Posted, PostOptions, Queue } from "../../client/index.ts";
import { gunzipIfNeeded } from "../../support/gzip.ts";
import { interruptible } from "../signals.ts";
import { warnUnused } from "../unused-flags.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { asCommandError, CommandError, EXIT } from "./errors.ts";
import { openInput } from "./file-input.ts";
import { checkingJson, warnUnlessJson } from "./json-input.ts";
import { OutputError, plural, printNotice, report, write } from "./output.ts";
import { postFile } from "./post-file.ts";
import { Progress } from "./progress.ts";
import { type Line, readLines } from "./text-input.ts";
import { count, pairs, seconds } from "./values.ts";

const LINES_PER_REQUEST = 1000;

export interface Options extends CommonOptions {
  file?: string;
  blobId?: string;
  lines?: string;
  encoding?: string;
  fromLine?: number;
  create?: boolean;
  ttl?: number;
  delay?: number;
  partition?: number;
  partitionKey?: string;
  workKey?: string;
  debounceKey?: string;
  debounceMax?: number;
  contentType?: string;
  metadata?: Record<string, string>;
  dedupeKey?: string;
  dedupeTtl?: number;
  maxReservations?: number;
  keepResult?: number;
  traceparent?: string;
  tracestate?: string;
}

export function addPostCommand(program: Command): void {
  const command = program
    .command("post")
    .description("post a message, a file, or each line of standard input")
    .argument("<queue>")
    .argument("[body]", "one message, or - for each line of standard input")
    .addOption(
      new Option("--file <path>", "post a file, or - for standard input, as one message of any size").conflicts(
        "lines",
      ),
    )
    .addOption(new Option("--blob-id <id>", "post a message that shares another's blob").conflicts(["file", "lines"]))
    .option("--lines <path>", "post each line of a file")
    .option("--encoding <name>", "of the lines, if not UTF-8 or UTF-16")
    .option("--from-line <n>", "start at this line, to resume after a failure", count)
    .option("--traceparent <context>", "the W3C trace that the messages belong to (default: $TRACEPARENT)")
    .option("--tracestate <list>", "that trace's state (default: $TRACESTATE)");
  remoteAction(withMessageFlags(command), post);
}

export function withMessageFlags(command: Command): Command {
  return command
    .option("--create", "create the queue if need be")
    .option("--ttl <time>", "how long the message lives", seconds)
    .option("--delay <time>", "hold it back from workers for this long", seconds)
    .option("--partition <n>", "the partition to post to", count)
    .option("--partition-key <key>", "the same key always picks the same partition")
    .option("--work-key <key>", "messages of one key are worked in order, and keys take turns")
    .option("--debounce-key <key>", "replace the last message with this key, if it is still waiting out its --delay")
    .option("--debounce-max <time>", "the longest that later posts can put it off", seconds)
    .option("--content-type <type>", "the media type of the body")
    .option("--metadata <key=value>", "a label on the message; repeatable", pairs)
    .option("--dedupe-key <key>", "store nothing if this key was posted lately")
    .option("--dedupe-ttl <time>", "how long that key is remembered", seconds)
    .option("--max-reservations <n>", "how often it is tried before it is a dead letter", count)
    .option("--keep-result <time>", "how long its status is kept once it has ended", seconds);
}

async function post(client: Client, options: Options, name: string, operand?: string): Promise<void> {
  const argument = operand === "-" ? undefined : operand;
  const queue = client.queue(name);
  if (operand !== undefined && (options.file ?? options.lines) !== undefined) {
    throw new CommandError(EXIT.usage, "Both a body and a file were given.", "Give one or the other.");
  }
  if (operand !== undefined && options.blobId !== undefined) {
    throw new CommandError(EXIT.usage, "Both a body and --blob-id were given.", "Give one or the other.");
  }
  const postsLines = (argument ?? options.file ?? options.blobId) === undefined;
  warnOfUnusedFlags(options, postsLines);
  if (postsLines) return interruptible((stopping) => postLines(queue, options, stopping));

  const posted = await postOne(queue, options, argument);
  const address = `${posted.partition}:${posted.id}`;
  await report(options, posted, posted.duplicate ? `${address} (a duplicate: nothing was stored)` : address);
}

function postOne(queue: Queue, options: Options, body = ""): Promise<Posted> {
  const fields = { ...postOptions(options), ...traceOf(options) };
  if (options.file !== undefined) return postFile(queue, options.file, fields);
  if (options.blobId !== undefined) return queue.postBlob(options.blobId, fields);
  warnIfPath(body);
  warnUnlessJson(body, options.contentType);
  return queue.post(body, fields);
}

/** The variables are OpenTelemetry's. One trace's state must not go with another's parent, so a flag replaces both. */
function traceOf({ traceparent, tracestate }: Options): Pick<PostOptions, "traceparent" | "tracestate"> {
  const { TRACEPARENT, TRACESTATE } = process.env;
  if (traceparent !== undefined || !TRACEPARENT) return { traceparent, tracestate };
  return { traceparent: TRACEPARENT, tracestate: tracestate ?? TRACESTATE };
}

/** `@PATH` is how curl names a file. */
function warnIfPath(body: string): void {
  const path = body.replace(/^@/, "");
  if (!/^@.|\.\w+$/.test(body) || !existsSync(path)) return;
  printNotice(`warning: The text "${body}" is posted, and not the file. For that, use --file ${path}.`);
}

export function warnOfUnusedFlags(options: Options, postsLines: boolean): void {
  const has = (name: keyof Options): boolean => options[name] !== undefined;
  if (has("encoding") && !postsLines)
    warnUnused("--encoding", "on a body or a --file, whose bytes are posted as they are");
  if (has("fromLine") && !postsLines) warnUnused("--from-line", "on a body or a --file");
  if (has("dedupeTtl") && !has("dedupeKey")) warnUnused("--dedupe-ttl", "without --dedupe-key");
  if (has("debounceMax") && !has("debounceKey")) warnUnused("--debounce-max", "without --debounce-key");
  if (has("partitionKey") && has("partition")) warnUnused("--partition-key", "beside --partition");
}

/** On a signal the request under way is finished, so that the line to resume from is exact. */
async function postLines(queue: Queue, options: Options, stopping: AbortSignal): Promise<void> {
  const { lines: path = "-", fromLine = 1, encoding } = options;
  if (options.dedupeKey !== undefined) {
    throw new CommandError(
      EXIT.usage,
      "--dedupe-key would drop every line but the first.",
      "Use it with a body or --file.",
    );
  }
  if (path === "-" && process.stdin.isTTY) process.stderr.write("Type a message on each line, then Ctrl-D.\n");

  const fields = { ...postOptions(options), ...traceOf(options) };
  const progress = new Progress();
  let stored = 0;
  let nextLine = fromLine;
  try {
    const input = startingAt(fromLine, readLines(gunzipIfNeeded(openInput(path, stopping)), encoding));
    for await (const lines of checkingJson(input, options.contentType)) {
      for await (const results of postInOrder(queue, lines, fields, stopping)) {
        stored += results.length;
        nextLine = (results.at(-1)?.line ?? 0) + 1;
        if (options.json) await write(results.map((result) => `${JSON.stringify(result)}\n`).join(""));
        progress.show(`Posted ${plural(stored, "message")}…`);
      }
    }
  } catch (error) {
    // A reader that has had enough is no success here, with lines still to post.
    const failure =
      error instanceof OutputError ? new CommandError(EXIT.failed, error.message) : asCommandError(error, options);
    if (stored > 0) {
      failure.remedies.push(
        `Stored ${plural(stored, "message")}, up to line ${nextLine - 1}. Resume with --from-line ${nextLine}.`,
      );
    }
    throw failure;
  } finally {
    progress.clear();
  }
  // With nothing to post, nothing has made the queue yet.
  if (stored === 0 && options.create) await queue.create();
  if (!options.json) await report(options, {}, `Posted ${plural(stored, "message")} to ${queue.name}.`);
}

async function* startingAt(number: number, input: AsyncIterable<Line[]>): AsyncGenerator<Line[]> {
  for await (const lines of input) yield lines.filter((line) => line.number >= number);
}

/** Stores every line before the first that is refused, and none after it. */
async function* postInOrder(
  queue: Queue,
  lines: Line[],
  { create, ...fields }: PostOptions,
  stopping: AbortSignal,
): AsyncGenerator<(Posted & { line: number })[]> {
  let size = LINES_PER_REQUEST;
  for (let start = 0; start < lines.length; ) {
    stopping.throwIfAborted();
    const batch = lines.slice(start, start + size);
    try {
      const messages = batch.map((line) => ({ ...fields, body: line.text }));
      const results = await queue.postBatch(messages, { create });
      yield results.map((posted, index) => ({ line: (batch[index] as Line).number, ...posted }));
      start += batch.length;
    } catch (error) {
      if (!hasCode(error, "invalid", "too_large", "queue_full", "storage_full") || error.maybeApplied) throw error;
      size = Math.floor(batch.length / 2);
      if (size > 0) continue;
      const { exitCode, message, remedies } = asCommandError(error);
      throw new CommandError(exitCode, `Line ${batch[0]?.number}: ${message.replace(/(^|; )0\./g, "$1")}`, ...remedies);
    }
  }
}

export function postOptions(options: Options): PostOptions {
  const { create, ttl, delay, partition, workKey, contentType, metadata, dedupeKey, maxReservations } = options;
  // A flag that has no effect was named already, and the server would name it again.
  const partitionKey = partition === undefined ? options.partitionKey : undefined;
  const dedupeTtl = dedupeKey === undefined ? undefined : options.dedupeTtl;
  const { debounceKey, debounceMax } = options;
  const debounce = debounceKey === undefined ? {} : { debounceKey, debounceMaxSeconds: debounceMax };
  const durations = {
    ttlSeconds: ttl,
    delaySeconds: delay,
    dedupeTtlSeconds: dedupeTtl,
    keepResultSeconds: options.keepResult,
  };
  return {
    create,
    partition,
    partitionKey,
    workKey,
    contentType,
    metadata,
    dedupeKey,
    maxReservations,
    ...debounce,
    ...durations,
  };
}
