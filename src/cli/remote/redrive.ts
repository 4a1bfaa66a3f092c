import type { Command } from "commander";
import { hasCode } from "../../client/errors.ts";
import type { Client } from "../../client/index.ts";
import { Interrupted, interruptible } from "../signals.ts";
import { addressOf, canonicalAddress, distinctAddresses } from "./addresses.ts";
import { type CommonOptions, remoteAction } from "./command.ts";
import { asCommandError, EXIT } from "./errors.ts";
import { plural, printNotice, report } from "./output.ts";

export function addRedriveCommand(program: Command): void {
  const command = program
    .command("redrive")
    .description("send dead letters back to where they failed")
    .argument("<queue>", "the dead-letter queue, or the queue that they came from")
    .argument("[ids...]", "only these, by their ids in either queue");
  remoteAction(command, redrive);
}

export async function redrive(client: Client, options: CommonOptions, name: string, ids: string[]): Promise<void> {
  const sending = interruptible((signal) => sendBack(client, name, distinctAddresses(ids), signal));
  const { missing, ...result } = await sending.catch((error) => {
    const failure = asCommandError(error, options);
    // It takes many requests, and those before the last have had their effect.
    if (failure instanceof Interrupted || failure.exitCode === EXIT.tryLater) {
      failure.remedies.push("Some dead letters may have gone back. Run it again for the rest.");
    }
    throw failure;
  });
  const { redriven, skipped } = result;
  if (skipped + missing > 0) process.exitCode = EXIT.failed;
  if (skipped > 0)
    printNotice(
      "A message stays if it is no dead letter, its queue or group is gone, or its queue or application is full.",
    );
  if (missing > 0)
    printNotice(
      `Not found: ${plural(missing, "id")}. \`pigeonhole jobs list --state dead\` shows those that there are.`,
    );
  const staying = skipped > 0 ? ` Skipped ${skipped}, which could not go back and stay where they are.` : "";
  await report(options, result, `Sent ${plural(redriven, "message")} back.${staying}`);
}

async function sendBack(
  client: Client,
  name: string,
  ids: string[],
  signal: AbortSignal,
): Promise<{ redriven: number; skipped: number; missing: number }> {
  const queue = client.queue(name);
  const { redriven, skipped } = await queue.redrive({ messages: ids.length > 0 ? ids : undefined, signal });
  const missing = Math.max(0, ids.length - redriven - skipped);
  if (missing === 0) return { redriven, skipped, missing };

  const letters = await lettersOf(client, name, ids, signal);
  const more = await queue.redrive({ messages: [...letters.keys()], signal });
  return {
    redriven: redriven + more.redriven,
    skipped: skipped + more.skipped,
    missing: Math.max(0, missing - new Set(letters.values()).size),
  };
}

/** Maps dead letters to the ids that they were posted with, for those ids. The server has no index of these. */
async function lettersOf(
  client: Client,
  name: string,
  ids: string[],
  signal: AbortSignal,
): Promise<Map<string, string>> {
  const letters = new Map<string, string>();
  const { holdsDeadLetters, deadLettersIn } = await client.queue(name).info({ signal });
  const holder = holdsDeadLetters ? name : deadLettersIn;
  if (holder === undefined) return letters;
  const wanted = new Set(ids.map(canonicalAddress));
  try {
    for (let cursor: string | undefined, more = true; more; ) {
      const page = await client.queue(holder).read({ cursor, signal });
      for (const message of page.messages) {
        const { deadLetter } = message;
        if (!deadLetter || (holder !== name && deadLetter.queue !== name)) continue;
        const original = addressOf({ partition: deadLetter.partition, id: deadLetter.messageId });
        if (wanted.has(original)) letters.set(addressOf(message), original);
      }
      ({ cursor, more } = page);
    }
  } catch (error) {
    // It is made for the first letter.
    if (!hasCode(error, "queue_not_found")) throw error;
  }
  return letters;
}
