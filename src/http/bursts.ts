import type { Socket } from "node:net";
import type { Scheduler } from "../support/scheduler.ts";

const MAX_PER_TURN = 32;
/** Fewer, so that what they have sent is not itself a burst. */
const RESUMED_PER_TURN = MAX_PER_TURN / 2;

/**
 * Spreads a burst of requests over several turns of the event loop. Node parses all that has arrived before anything else
 * can run, so thousands of connections that speak at once would hold up everyone.
 */
export class Bursts {
  private requests = 0;
  private isTurnEnding = false;
  private readonly paused = new Set<Socket>();

  /** `silent` gives the sockets that may have a request waiting, and are serving none. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly silent: () => Iterable<Socket>,
  ) {}

  /** Counts a request that has just been parsed. */
  count(): void {
    this.awaitEndOfTurn();
    if (++this.requests !== MAX_PER_TURN) return;
    for (const socket of this.silent()) this.paused.add(socket.pause());
  }

  private awaitEndOfTurn(): void {
    if (!this.isTurnEnding) setImmediate(this.endTurn);
    this.isTurnEnding = true;
  }

  private readonly endTurn = (): void => {
    this.isTurnEnding = false;
    this.requests = 0;
    const left = this.paused.size - RESUMED_PER_TURN;
    for (const socket of this.paused) {
      if (this.paused.size === left) break;
      this.paused.delete(socket.resume());
    }
    if (this.paused.size === 0) return;
    this.scheduler.expectIo();
    this.awaitEndOfTurn();
  };
}
