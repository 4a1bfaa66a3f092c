import type { IncomingMessage } from "node:http";
import type { Account } from "../core/tenants/accounts.ts";
import type { Scheduler } from "../support/scheduler.ts";
import { sleep } from "../support/timing.ts";
import { TokenBuckets } from "../support/token-buckets.ts";
import { ORDINARY_REQUEST_BYTES, requestBytesOf } from "./admission.ts";

const PROMPT_PER_SECOND = 100;
const PROMPT_BURST = 1000;
const DELAY_MS = 500;
/** A refused request may be in no account's memory, so only this many are kept, and only those of ordinary size. */
const MAX_DELAYED = 2000;

/**
 * Slows down callers who send again as soon as they are refused. A request is parsed before anyone knows whose it is, so
 * the scheduler cannot share that time out, and prompt refusals would let one account take it all.
 */
export class Refusals {
  private readonly buckets = new TokenBuckets(10_000);
  private delayed = 0;

  constructor(private readonly scheduler: Scheduler) {}

  /** Resolves when the refusal may be sent. */
  async pace({ key }: Account, request: IncomingMessage): Promise<void> {
    const isPrompt = this.buckets.tryTake(key, PROMPT_PER_SECOND, PROMPT_BURST);
    if (isPrompt && !this.scheduler.isDue) return;
    if (this.delayed >= MAX_DELAYED || requestBytesOf(request) > ORDINARY_REQUEST_BYTES) return;
    this.delayed++;
    request.resume();
    // At random, or those who were refused together would come back together.
    if (!isPrompt) await sleep(DELAY_MS * (0.5 + Math.random() / 2));
    // In a line of their own, since the account's may have seconds of work in it.
    if (this.scheduler.isDue) await this.scheduler.turn(`${key} refusals`);
    this.delayed--;
  }
}
