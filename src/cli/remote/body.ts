import type { Command } from "commander";
import type { Client } from "../../client/index.ts";
import { warnUnused } from "../unused-flags.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { CommandError, EXIT } from "./errors.ts";
import { write } from "./output.ts";
import { amountOf } from "./post-file.ts";
import { Progress } from "./progress.ts";

export function addBodyCommand(program: Command): void {
  const command = program
    .command("body")
    .description("write one message's bytes to standard output, however many they are")
    .argument("<queue>")
    .argument("<id>", "PARTITION:ID, as post prints it");
  remoteAction(command, writeBody);
}

async function writeBody(client: Client, options: CommonOptions, name: string, id: string): Promise<void> {
  if (options.json) warnUnused("--json", "on a body, whose bytes are written as they are");
  if (process.stdout.isTTY) {
    throw new CommandError(EXIT.usage, "A body may not be text.", "Redirect the output to a file, or pipe it.");
  }
  const queue = client.queue(name);
  const message = await queue.getMessage(id);
  if (!message) {
    throw new CommandError(EXIT.notFound, `${name} has no message ${id}.`, "Give the id as PARTITION:ID.");
  }
  const progress = new Progress();
  let written = 0;
  try {
    for await (const piece of queue.download(message)) {
      await write(piece);
      written += piece.length;
      progress.show(`Fetched ${amountOf(written, message.blob?.size)}…`);
    }
  } finally {
    progress.clear();
  }
}
