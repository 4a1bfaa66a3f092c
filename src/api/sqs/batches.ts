// A batch's entries succeed or fail one by one, under a 200.

import { itemAt } from "../../support/collections.ts";
import type { Call } from "./call.ts";
import { SqsError } from "./errors.ts";
import { MAX_BATCH_ENTRIES } from "./limits.ts";
import { type Members, unlessEmpty } from "./members.ts";

export function entriesOf({ members }: Call, action: string): Members[] {
  const entries = members.structures("Entries");
  if (entries.length === 0) {
    throw new SqsError("EmptyBatchRequest", `There should be at least one ${action}RequestEntry in the request.`);
  }
  if (entries.length > MAX_BATCH_ENTRIES) {
    throw new SqsError(
      "TooManyEntriesInBatchRequest",
      `Maximum number of entries per request are ${MAX_BATCH_ENTRIES}. You have sent ${entries.length}.`,
    );
  }
  const ids = entries.map((entry) => entry.text("Id") ?? "");
  if (!ids.every((id) => /^[\w-]{1,80}$/.test(id))) {
    throw new SqsError(
      "InvalidBatchEntryId",
      "A batch entry id can only contain alphanumeric characters, hyphens and underscores. It can be at most 80 letters long.",
    );
  }
  const repeated = ids.find((id, index) => ids.indexOf(id) < index);
  if (repeated) throw new SqsError("BatchEntryIdsNotDistinct", `Id ${repeated} repeated.`);
  return entries;
}

/** An action on one message, in two parts, so that a batch of them can share a commit. */
export interface Operation<Item> {
  /** Throws an SqsError if the entry is bad. */
  read(entry: Members): Item;
  /** Answers for each item, in order. */
  apply(items: Item[]): Promise<(object | SqsError)[]>;
}

export async function runOne<Item>({ members }: Call, { read, apply }: Operation<Item>): Promise<object> {
  const result = itemAt(await apply([read(members)]), 0);
  if (result instanceof SqsError) throw result;
  return result;
}

export async function runBatch<Item>(entries: readonly Members[], { read, apply }: Operation<Item>): Promise<object> {
  const Failed: object[] = [];
  const fail = (Id: string, { code, message }: SqsError): void =>
    void Failed.push({ Id, SenderFault: true, Code: code, Message: message });

  const ids: string[] = [];
  const items: Item[] = [];
  for (const entry of entries) {
    const id = entry.required("Id");
    try {
      items.push(read(entry));
      ids.push(id);
    } catch (error) {
      if (!(error instanceof SqsError)) throw error;
      fail(id, error);
    }
  }

  const Successful: object[] = [];
  for (const [index, result] of (await apply(items)).entries()) {
    if (result instanceof SqsError) fail(itemAt(ids, index), result);
    else Successful.push({ Id: itemAt(ids, index), ...result });
  }
  return { Successful: unlessEmpty(Successful), Failed: unlessEmpty(Failed) };
}
