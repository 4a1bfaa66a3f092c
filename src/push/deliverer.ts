import type { Core } from "../core/core.ts";
import type { Attempt } from "../core/push/statuses.ts";
import { forwardingTargetOf } from "../core/push/subscriber.ts";
import { DEFAULT_PUSH, retriesFor, subscribersOf } from "../core/push/subscriptions.ts";
import { keepsUntilDone, type Membership } from "../core/work/group-rules.ts";
import type { Reserved } from "../core/work/reserve.ts";
import { bytesOf, type Message } from "../model/message.ts";
import type { Queue, Subscriber } from "../model/records.ts";
import { asFinal, attemptAfter } from "./attempts.ts";
import { pushBlob } from "./blob-body.ts";
import { Forwarder } from "./forwarder.ts";
import { type Delivery, errorReportOf, headersOf, signerOf } from "./payloads.ts";
import type { Reply } from "./replies.ts";
import { type Post, SEND_TIMEOUT_SECONDS, type Sender } from "./sender.ts";

/** Long enough for one try and its bookkeeping. If this server dies, another takes over after it. */
export const HOLD_SECONDS = SEND_TIMEOUT_SECONDS + 5;

/** A reserved message, and how it has fared so far with each of its group's subscribers. */
interface Held extends Reserved<Message> {
  queue: Queue;
  subscribers: Subscriber[];
  attempts: Map<string, Attempt>;
}

/** The subscribers from a random one onwards, which spreads a unicast queue's messages over them. */
function inRandomRotation(subscribers: readonly Subscriber[]): Subscriber[] {
  const start = Math.floor(Math.random() * subscribers.length);
  return [...subscribers.slice(start), ...subscribers.slice(0, start)];
}

/** Takes one reserved message to a group's subscribers, and settles the reservation by how that went. */
export class Deliverer {
  private readonly forwarder: Forwarder;

  constructor(
    private readonly core: Core,
    private readonly sender: Sender,
    private readonly publicUrl: string,
    private readonly report?: (outcome: Attempt["outcome"]) => void,
  ) {
    this.forwarder = new Forwarder(core);
  }

  async deliver({ queue, group }: Membership, reserved: Reserved<Message>, signal: AbortSignal): Promise<void> {
    const { work, pushStatuses, clock } = this.core;
    const { message, count } = reserved;
    const ids = [reserved.reservationId];
    const { retryDelaySeconds } = queue.push ?? DEFAULT_PUSH;
    const retries = retriesFor(queue, message);
    const subscribers = subscribersOf(queue, group);
    // Tries are counted from the notes, not the reservations: one that a server died in the middle of does not count.
    const attempts = count > 1 ? await pushStatuses.attempts(queue, message) : new Map<string, Attempt>();
    const triesLeft = ({ name }: Subscriber): number => retries + 1 - (attempts.get(name)?.tries ?? 0);
    const nextTryAt = (subscriber: Subscriber): number =>
      triesLeft(subscriber) > 0 ? (attempts.get(subscriber.name)?.retryAt ?? 0) : Number.POSITIVE_INFINITY;

    const wasDelivered = subscribers.some(({ name }) => attempts.get(name)?.outcome === "delivered");
    if (wasDelivered) return void (await work.ack(queue, ids));

    const due = subscribers.filter((subscriber) => nextTryAt(subscriber) <= clock.now());
    for (const [index, subscriber] of inRandomRotation(due).entries()) {
      if (index > 0 && (await work.touch(queue, ids, { timeoutSeconds: HOLD_SECONDS })).length > 0) return;
      const reply = await this.send({ ...reserved, queue, subscriber }, triesLeft(subscriber) === 1, signal);
      const attempt = attemptAfter(attempts.get(subscriber.name), reply, retryDelaySeconds, clock.now());
      attempts.set(subscriber.name, attempt);
      this.report?.(attempt.outcome);
      await pushStatuses.record(queue, message, subscriber, attempt);
      if (attempt.outcome === "delivered") return void (await work.ack(queue, ids));
      if (attempt.outcome === "accepted") return void (await work.hold(queue, ids, retryDelaySeconds));
    }

    const held: Held = { ...reserved, queue, subscribers, attempts };
    const retryAt = Math.min(...subscribers.map(nextTryAt));
    await (Number.isFinite(retryAt) ? this.putOff(held, retryAt) : this.giveUp(held));
  }

  close(): void {
    this.sender.close();
  }

  private send(delivery: Delivery, isLastTry: boolean, signal: AbortSignal): Promise<Reply> {
    const { subscriber, message, queue } = delivery;
    const target = forwardingTargetOf(subscriber.url);
    if (target !== undefined) return this.forwarder.forward(queue, message, target);
    const timestamp = Math.floor(this.core.clock.now() / 1000);
    const signer = signerOf(delivery, timestamp);
    const post = (body: Post["body"], size: number, until: AbortSignal): Promise<Reply> => {
      const headers = headersOf(delivery, this.publicUrl, { timestamp, signer, size });
      // No message is given up on because of a connection that was kept too long.
      return this.sender.post({ url: new URL(subscriber.url), headers, body, onNewConnection: isLastTry }, until);
    };
    const blob = message.attributes?.blob;
    if (blob) {
      const sending = { ...delivery, blob, signer, holdSeconds: HOLD_SECONDS };
      return pushBlob(this.core, sending, signal, (bytes, until) => post(bytes, blob.size, until));
    }
    const body = bytesOf(message.body);
    signer.update(body);
    return post(body, body.length, signal);
  }

  private async putOff(held: Held, until: number): Promise<void> {
    const { work, clock } = this.core;
    // The release will restart the TTL, and the count of tries must last as long as the message.
    if (until >= held.message.expiresAt) await this.recordAll(held, (attempt) => attempt, until);
    await work.release(held.queue, [held.reservationId], { delaySeconds: Math.max(0, until - clock.now()) / 1000 });
  }

  /** The message stays until its error queue has taken the report. */
  private async giveUp(held: Held): Promise<void> {
    const { work, clock } = this.core;
    const { queue, message, subscribers, attempts, reservationId } = held;
    const { retryDelaySeconds } = queue.push ?? DEFAULT_PUSH;
    // The subscriber may have acknowledged the message before it failed to answer.
    if ((await work.touch(queue, [reservationId], { timeoutSeconds: HOLD_SECONDS })).length > 0) return;

    const finals = new Map([...attempts].map(([name, attempt]) => [name, asFinal(attempt)]));
    const retryAt = clock.now() + retryDelaySeconds * 1000;
    // An ack would let the message be deleted, with nothing to show that it was never delivered.
    if (keepsUntilDone(queue) && queue.push?.errorQueue === undefined) {
      await this.recordAll(held, asFinal, retryAt);
      const error = subscribers.map(({ name }) => `${name}: ${finals.get(name)?.error}`).join("; ");
      return void (await work.release(queue, [reservationId], { dead: true, error }));
    }

    const reportWaitsFor = await this.forwarder.report(queue, message, () =>
      errorReportOf(message, subscribers, finals),
    );
    await this.recordAll(held, (attempt) => ({ ...asFinal(attempt), reportWaitsFor }), retryAt);
    if (reportWaitsFor) await work.release(queue, [reservationId], { delaySeconds: retryDelaySeconds });
    else await work.ack(queue, [reservationId]);
  }

  private async recordAll(held: Held, change: (attempt: Attempt) => Attempt, neededAt: number): Promise<void> {
    const writes = held.subscribers.map(async (subscriber) => {
      const attempt = held.attempts.get(subscriber.name);
      if (attempt) await this.core.pushStatuses.record(held.queue, held.message, subscriber, change(attempt), neededAt);
    });
    await Promise.all(writes);
  }
}
