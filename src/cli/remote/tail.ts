import { type Command, Option } from "commander";
import type { Client, FollowOptions, Message, Queue } from "../../client/index.ts";
import { parseDuration } from "../../support/units.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { CommandError, EXIT } from "./errors.ts";
import { describeBlob, plural, printLine, printNotice, write } from "./output.ts";
import { count, list } from "./values.ts";

const LAST_BY_DEFAULT = 10;
const MAX_PAGE = 1000;

interface Options extends CommonOptions {
  last?: number;
  since?: string;
  follow?: boolean;
  where?: string;
  partitions?: number[];
  raw?: boolean;
}

export function addTailCommand(program: Command): void {
  const command = program
    .command("tail")
    .description("print a queue's messages, without taking them")
    .argument("<queue>")
    .argument("[queues...]", "more queues, with --follow")
    .addOption(
      new Option("-n, --last <n>", `start this many messages from the end (default: ${LAST_BY_DEFAULT})`)
        .argParser(count)
        .conflicts(["since", "where"]),
    )
    .option("--since <start>", "start at an id, an ISO time, an age such as 10m, `beginning` or `now`")
    .option("-f, --follow", "go on printing messages as they arrive")
    .option("--where <path=value>", "only JSON bodies with this value, as in order.items[0].sku=A1")
    .option("--partitions <list>", "only these partitions, with commas", (text) => list(text).map(count))
    .addOption(new Option("--raw", "print only the bodies").conflicts("json"));
  remoteAction(command, tail);
}

const onError = (error: Error): void => printNotice(`${error.message}; reconnecting`);

async function tailSeveral(client: Client, options: Options, names: string[]): Promise<void> {
  const { follow, last, since = "now", where, partitions } = options;
  if (!follow || last !== undefined) {
    throw new CommandError(
      EXIT.usage,
      "Several queues can only be followed.",
      "Give --follow, and --since in place of --last.",
    );
  }
  const messages = client.follow(names, { since: readSince(since.trim()), where, partitions, onError });
  for await (const message of messages) await print(client.queue(message.queue ?? ""), message, options);
}

async function tail(client: Client, options: Options, name: string, others: string[]): Promise<void> {
  if (others.length > 0) return tailSeveral(client, options, [name, ...others]);
  const queue = client.queue(name);
  const selection = { since: await startOf(queue, options), where: options.where, partitions: options.partitions };
  const messages = options.follow ? queue.follow({ ...selection, onError }) : readToEnd(queue, selection);
  for await (const message of messages) await print(queue, message, options);
}

async function startOf(queue: Queue, { since, where, last, partitions }: Options): Promise<FollowOptions["since"]> {
  if (since !== undefined) return readSince(since.trim());
  // The newest matches may be anywhere, so a filter searches the whole queue.
  if (where !== undefined) return undefined;
  return last === 0 ? "now" : startOfLast(queue, last ?? LAST_BY_DEFAULT, partitions);
}

function readSince(text: string): FollowOptions["since"] {
  if (/^beginning$/i.test(text)) return undefined;
  if (/^now$/i.test(text)) return "now";
  if (/^[1-9]\d{0,7}$/.test(text)) {
    printNotice(`warning: --since ${text} is a Unix time, long past. For an age, add a unit, as in ${text}s.`);
  }
  const isTimeOrId = /^([\d.]+|[\da-f]{32})$/i.test(text);
  const age = isTimeOrId ? undefined : parseDuration(text.replace(/\s+ago$/i, ""));
  return age === undefined ? text : new Date(Math.max(0, Date.now() - age * 1000));
}

/** The id of the message `wanted` from the end, or nothing if the queue is shorter than that. */
async function startOfLast(
  queue: Queue,
  wanted: number,
  partitions: number[] | undefined,
): Promise<string | undefined> {
  const newest: Pick<Message, "id" | "timestamp">[] = [];
  const numbers = partitions ?? (await partitionsOf(queue));
  // One partition at a time, so that large bodies in one cannot crowd the others out of an answer.
  for (const partition of numbers) {
    let since: string | undefined;
    for (let found = 0; found < wanted; ) {
      const limit = Math.min(MAX_PAGE, wanted - found + 1);
      const page = await queue.read({ order: "descending", partitions: [partition], since, limit });
      const older = page.messages.filter((message) => message.id !== since);
      if (older.length === 0) break;
      newest.push(...older.map(({ id, timestamp }) => ({ id, timestamp })));
      found += older.length;
      since = older.at(-1)?.id;
    }
  }
  return newest.sort(byTime).at(-wanted)?.id;
}

/** The partitions that hold anything. Unlike `info`, this needs only the right to read. */
async function partitionsOf(queue: Queue): Promise<number[]> {
  const { messages } = await queue.read({ order: "descending", limit: 1 });
  return messages.map((message) => message.partition);
}

async function* readToEnd(queue: Queue, { since, ...selection }: FollowOptions): AsyncGenerator<Message> {
  let page = await queue.read({ ...selection, since });
  yield* page.messages.sort(byTime);
  while (page.more) {
    page = await queue.read({ ...selection, cursor: page.cursor });
    yield* page.messages.sort(byTime);
  }
}

/** Timestamps have more digits than a number holds, so they are compared as text when the numbers tie. */
function byTime(a: Pick<Message, "timestamp">, b: Pick<Message, "timestamp">): number {
  return Number(a.timestamp) - Number(b.timestamp) || a.timestamp.localeCompare(b.timestamp);
}

async function print(queue: Queue, message: Message, { json, raw }: Options): Promise<void> {
  if (json) return printLine(JSON.stringify(message));
  if (raw && !process.stdout.isTTY) {
    if (!message.blob) return write(Buffer.concat([message.bytes(), Buffer.from("\n")]));
    for await (const piece of queue.download(message)) await write(piece);
    return write("\n");
  }
  const body = message.blob ? describeBlob(message.blob) : textOf(message);
  if (raw) return printLine(body);
  const failure = message.deadLetter?.error ? `  (failed: ${message.deadLetter.error})` : "";
  const place = message.queue === undefined ? "" : `${message.queue}  `;
  return printLine(`${message.postedAt.toISOString()}  ${place}${message.partition}:${message.id}  ${body}${failure}`);
}

const textOf = ({ body }: Message): string =>
  typeof body === "string" ? body : `(${plural(body.length, "byte")}, not text)`;
