import type { Core } from "../core/core.ts";
import { QueueWarning } from "../core/log-warnings.ts";
import type { Forwarded } from "../core/post/posts.ts";
import { NO_ROOM_TO_PASS_ON } from "../core/usage/usage.ts";
import { portableAttributes } from "../core/work/dead-letters.ts";
import { type Failure, isBlobGone, isFailure, isQueueFull, isStorageFull } from "../model/errors.ts";
import { formatId } from "../model/ids.ts";
import type { Message } from "../model/message.ts";
import type { Queue } from "../model/records.ts";
import type { Reply } from "./replies.ts";

const MAX_HOPS = 8;

/** The queues that a message has been passed on from. */
const viaOf = ({ attributes }: Pick<Forwarded, "attributes">): string[] => attributes?.via ?? [];

function passedOn(source: Queue, target: Queue, { body, ttlSeconds, attributes }: Forwarded): Forwarded {
  const via = [...viaOf({ attributes }), source.id];
  return { body, ttlSeconds: target.messageTtlSeconds ?? ttlSeconds, attributes: { ...attributes, via } };
}

/** What a copy or a report waits for, if it was refused by anything but its queue's size. */
const shortageOf = (refusal: Failure): string =>
  isStorageFull(refusal) ? NO_ROOM_TO_PASS_ON : (refusal.faults.TooManyReferences ?? "the server is short of memory");

/** Posts to other queues for push: the copies that `ironmq:///` subscribers get, and reports of failures. */
export class Forwarder {
  private readonly unreported: QueueWarning;
  private readonly copyWaiting: QueueWarning;
  private readonly reportWaiting: QueueWarning;

  constructor(private readonly core: Core) {
    this.unreported = new QueueWarning(core.logger, "A push was given up on, with no report");
    this.copyWaiting = new QueueWarning(
      core.logger,
      "A subscriber's copy could not be stored, and will be tried again",
    );
    this.reportWaiting = new QueueWarning(core.logger, "A push failed, and its report is waiting");
  }

  async forward(source: Queue, message: Message, name: string): Promise<Reply> {
    const { queues, posts } = this.core;
    try {
      const target = await queues.ensure(source.application, name);
      const copy = passedOn(source, target, { ...message, attributes: portableAttributes(message) });
      if (viaOf(copy).includes(target.id) || viaOf(copy).length > MAX_HOPS) {
        return { statusCode: 508, error: "The message has been forwarded in a loop, or too many times" };
      }
      const refusal = await posts.tryForward(target, copy);
      if (!refusal) return { statusCode: 200 };
      if (isQueueFull(refusal)) return { statusCode: 429, error: "The queue is full" };
      if (isBlobGone(refusal)) return { statusCode: 500, error: refusal.message };
      // Other queues may have taken the room, which is no failure of this message or its subscriber.
      const reason = shortageOf(refusal);
      this.copyWaiting.log(source, { reason });
      return { statusCode: 429, error: `Waiting: ${reason}`, fault: "ours" };
    } catch (error) {
      // Of the failures, only a limit is the tenant's doing, and so worth one of its tries.
      if (isFailure(error, "denied")) return { statusCode: 403, error: error.message };
      throw error;
    }
  }

  /** Posts a report on a message to its error queue. Returns what is in the way, if that cannot be done yet. */
  async report(source: Queue, message: Message, write: () => string): Promise<string | undefined> {
    const name = source.push?.errorQueue;
    // Only a report can have come this far. It goes no further, or error queues that fail would report for ever.
    const hasGoneRound = viaOf(message).includes(source.id) || viaOf(message).length > MAX_HOPS + 1;
    if (name === undefined || hasGoneRound) {
      const reason =
        name === undefined ? "the queue has no error_queue" : "it is a report that has been round error queues";
      this.unreported.log(source, { messageId: formatId(message.id), reason });
      return undefined;
    }
    const { traceparent, tracestate } = message.attributes ?? {};
    const attributes = { contentType: "application/json", traceparent, tracestate, via: viaOf(message) };
    const obstacle = await this.tryPost(source, name, { body: write(), ttlSeconds: message.ttlSeconds, attributes });
    if (obstacle) this.reportWaiting.log(source, { reason: obstacle });
    return obstacle;
  }

  private async tryPost(source: Queue, name: string, report: Forwarded): Promise<string | undefined> {
    const { deadLetters, posts } = this.core;
    try {
      const target = await deadLetters.targetFor(source, name);
      if (target.type === "public") return "the error queue is public, so name another";
      const refusal = await posts.tryForward(target, passedOn(source, target, report));
      return refusal && (isQueueFull(refusal) ? "the error queue is full" : shortageOf(refusal));
    } catch (error) {
      if (isFailure(error, "denied")) return `the error queue cannot be made (${error.message})`;
      throw error;
    }
  }
}
