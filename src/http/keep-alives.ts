import type { Writable } from "node:stream";

/** Below the idle timeouts of common proxies. */
const PERIOD_SECONDS = 20;
/** An event stream's comment. */
const KEEP_ALIVE = ":\n\n";

/** Keeps event streams from falling silent. One timer serves a second's worth at once, which costs less than one each. */
export class KeepAlives {
  private readonly wheel = Array.from({ length: PERIOD_SECONDS }, () => new Set<Writable>());
  private second = 0;
  private timer: NodeJS.Timeout | undefined;

  add(stream: Writable): void {
    this.wheel[this.second]?.add(stream);
    this.timer ??= setInterval(() => this.tick(), 1000).unref();
  }

  delete(stream: Writable): void {
    for (const streams of this.wheel) streams.delete(stream);
    if (this.wheel.some((streams) => streams.size > 0)) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private tick(): void {
    this.second = (this.second + 1) % PERIOD_SECONDS;
    for (const stream of this.wheel[this.second] ?? []) if (!stream.writableNeedDrain) stream.write(KEEP_ALIVE);
  }
}
