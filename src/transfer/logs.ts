// A partition's messages, out of one store and into another.

import type { Context } from "../core/context.ts";
import { hasSubscribers } from "../core/post/notifier.ts";
import { BEGINNING, type MessageId } from "../model/ids.ts";
import { decoded, type Message } from "../model/message.ts";
import type { Queue } from "../model/records.ts";
import type { Head, QueueRef, Store } from "../store/store.ts";
import { itemAt, mapConcurrently } from "../support/collections.ts";
import type { BlobExporter } from "./blobs.ts";
import { type Emit, type ExportedMessage, fromExported, type LineOf, toExported } from "./format.ts";

const PAGE_MESSAGES = 1000;
const PAGE_BYTES = 2 ** 20;
const NOTES_AT_ONCE = 64;

export const EMPTY_HEAD: Head = { last: BEGINNING, lastDeferred: BEGINNING, total: 0 };

type Span = Pick<LineOf<"messages">, "after" | "through">;

/** The messages of a span, in pages whose own spans cover it without a gap. */
async function* pagesOf(
  { logs }: Store,
  queue: QueueRef,
  partition: number,
  span: Span,
): AsyncGenerator<Span & { messages: Message[] }> {
  for (let { after } = span; after < span.through; ) {
    const range = { after, through: span.through, descending: false, limit: PAGE_MESSAGES, maxBytes: PAGE_BYTES };
    const { messages, more } = await logs.read(queue, partition, range);
    const through = more ? itemAt(messages, -1).id : span.through;
    yield { after, through, messages: messages.map(decoded) };
    after = through;
  }
}

/**
 * Writes a partition from an earlier head up to its present one, so that it ends however fast others post.
 * `missed` is how many of the messages stored between the two were already gone.
 */
export async function exportPartition(
  store: Store,
  queue: Queue,
  partition: number,
  earlier: Head,
  emit: Emit,
  blobs: BlobExporter,
): Promise<{ head: Head; missed: number }> {
  const head = await store.logs.head(queue, partition);
  let missed = head.total - earlier.total;
  if (head.last === earlier.last && missed === 0) return { head, missed };

  const place = { queue: queue.id, partition };
  for await (const page of pagesOf(store, queue, partition, { after: earlier.last, through: head.last })) {
    const present = await blobs.exportFor(queue, page.messages);
    const messages = hasSubscribers(queue)
      ? await mapConcurrently(present, NOTES_AT_ONCE, (message) => withDeliveries(store, queue, message))
      : present.map(toExported);
    await emit({ type: "messages", ...place, ...page, messages });
    missed -= messages.length;
  }
  await emit({ type: "head", ...place, ...head });
  return { head, missed };
}

async function withDeliveries({ deliveries }: Store, queue: Queue, message: Message): Promise<ExportedMessage> {
  const notes = await deliveries.notes(queue, message);
  return { ...toExported(message), deliveries: notes.size > 0 ? [...notes] : undefined };
}

/** Makes a span of a partition hold just these messages, whatever an interrupted import left there. */
export async function importMessages(
  { store, clock }: Context,
  queue: QueueRef,
  line: LineOf<"messages">,
): Promise<void> {
  const { partition } = line;
  const now = clock.now();
  const live = line.messages
    .filter(({ expiresAt }) => expiresAt > now)
    .map((exported) => ({ message: fromExported(partition, exported), notes: exported.deliveries ?? [] }));
  const byId = new Map<MessageId, Message>(live.map(({ message }) => [message.id, message]));

  for await (const { messages } of pagesOf(store, queue, partition, line)) {
    const strays = messages.flatMap(({ id }) => (byId.has(id) ? [] : id));
    if (strays.length > 0) await store.logs.remove(queue, partition, strays);
  }
  if (byId.size > 0) await store.logs.revise(queue, partition, [...byId.keys()], (id) => byId.get(id));

  const notes = live.flatMap(({ message, notes }) => notes.map((note) => ({ message, note })));
  await mapConcurrently(notes, NOTES_AT_ONCE, ({ message, note: [subscriber, text] }) =>
    store.deliveries.note(queue, message, subscriber, text, message.expiresAt),
  );
}
