import { fstatSync, writeFileSync } from "node:fs";
import type { BlobInfo } from "../../client/index.ts";
import { CommandError, EXIT } from "./errors.ts";

/** Control characters, and those that reorder text or break a line. */
const UNSAFE = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

type Cell = string | number;

/** Other people's text, on one line and unable to command a terminal. The escapes are JSON's, so JSON stays valid. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (unsafe) => {
    return SHORT_ESCAPES[unsafe] ?? `\\u${unsafe.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

/** Standard output did not take what was written. */
export class OutputError extends CommandError {
  readonly readerLeft: boolean;

  constructor({ code, message }: NodeJS.ErrnoException) {
    const readerLeft = code === "EPIPE" || code === "ECONNRESET";
    super(EXIT.failed, `Cannot write to standard output: ${readerLeft ? "its reader has gone" : message}.`);
    this.readerLeft = readerLeft;
  }
}

type StandardStream = typeof process.stdout | typeof process.stderr;
const isFile = new Map<StandardStream, boolean>();

/** Resolves once all of it is passed on, so a slow reader slows the writer, and no failure goes unnoticed. */
export async function writeTo(stream: StandardStream, output: string | Uint8Array): Promise<void> {
  if (!isFile.has(stream)) {
    isFile.set(stream, fstatSync(stream.fd).isFile());
    // The write's own callback reports the error.
    stream.on("error", () => {});
  }
  // Node's stream takes a write that a full disk cut short for a whole one.
  if (isFile.get(stream)) return writeFileSync(stream.fd, Buffer.from(output));
  await new Promise<void>((resolve, reject) => stream.write(output, (error) => (error ? reject(error) : resolve())));
}

export function write(output: string | Uint8Array): Promise<void> {
  return writeTo(process.stdout, output).catch((error: Error) => Promise.reject(new OutputError(error)));
}

/** Lines for a person, on standard error. A command goes on without them if they cannot be written. */
export function printNotice(...lines: string[]): void {
  process.stderr.write(`${lines.map(printable).join("\n")}\n`);
}

export function printLine(text: string): Promise<void> {
  return write(`${printable(text)}\n`);
}

/** Prints what a command has done: `result` for a script, or `sentence` for a person. */
export async function report({ json }: { json?: boolean }, result: object, sentence: string): Promise<void> {
  await printLine(json ? JSON.stringify(result) : sentence).catch((error: OutputError) => {
    error.remedies.push(`The command itself took effect: ${sentence}`);
    throw error;
  });
}

/** Text to the left and numbers to the right. */
export function printTable(headings: string[], rows: Cell[][]): Promise<void> {
  const lines = [headings, ...rows].map((row) => row.map(formatCell));
  const widths = headings.map((_, column) => Math.max(...lines.map((line) => line[column]?.length ?? 0)));
  const pad = (text: string, column: number): string => {
    const width = widths[column] ?? 0;
    return typeof rows[0]?.[column] === "number" ? text.padStart(width) : text.padEnd(width);
  };
  return write(lines.map((line) => `${line.map(pad).join("  ").trimEnd()}\n`).join(""));
}

export function plural(amount: number, noun: string): string {
  return `${formatCell(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

/** To the second. */
export const timeOf = (date: Date | null): string => date?.toISOString().replace(/\.\d+/, "") ?? "never";

function formatCell(cell: Cell): string {
  return typeof cell === "number" ? cell.toLocaleString("en-US") : printable(cell);
}

export const describeBlob = ({ id, size }: BlobInfo): string => `(blob ${id}, ${plural(size, "byte")})`;
