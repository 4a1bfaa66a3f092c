import type { IncomingMessage } from "node:http";
import type { Context } from "../core/context.ts";
import { HEAP_BYTES_PER_CHARACTER } from "../core/memory.ts";
import { type Account, Shares } from "../core/tenants/accounts.ts";
import { fail } from "../model/errors.ts";
import type { Scheduler } from "../support/scheduler.ts";
import { Semaphore } from "../support/semaphore.ts";
import { sleep } from "../support/timing.ts";
import type { Admission } from "./admission.ts";
import { encodingOf, inflate } from "./inflate.ts";
import type { Stalls, Transfer } from "./stalls.ts";

export const NO_BODY = Buffer.alloc(0);

/** A body up to this size is counted as part of its request, text and all, so it never waits behind large ones. */
export const SMALL_BODY_BYTES = 16 * 1024;

export const isChunked = ({ headers }: IncomingMessage): boolean => headers["transfer-encoding"] !== undefined;

export const hasBody = (request: IncomingMessage): boolean =>
  isChunked(request) || Number(request.headers["content-length"]) > 0;

const SMALL_CHUNK_BYTES = 256;
/** Each takes a few microseconds of the event loop that no scheduler can share out, so a request rests after a run. */
const SMALL_CHUNKS_PER_RUN = 8192;
const REST_MS = 100;
const MAX_SMALL_CHUNKS = 32 * SMALL_CHUNKS_PER_RUN;
/** The two line ends around a chunk. */
const CHUNK_FRAMING_BYTES = 4;
const JOINED_AT_ONCE = 256;

const tooFragmented = new WeakSet<IncomingMessage>();
/** Requests rest one after another, or enough of them would still take the whole loop. */
const resting = new Semaphore(1);

async function rest(request: IncomingMessage): Promise<void> {
  await resting.acquire();
  if (!request.complete && !request.socket.destroyed) await sleep(REST_MS);
  resting.release();
}

/**
 * Node makes an object of each chunk and limits only their bytes, so one-byte chunks would take a hundred times their
 * size. This joins them as they arrive, and stops reading a request that has too many. `onArrival` is told how many of
 * the connection's bytes the chunks took.
 */
export function joinSmallChunks(request: IncomingMessage, onArrival: (bytes: number) => void): void {
  const push = request.push.bind(request);
  const loose: Buffer[] = [];
  const ready: Buffer[] = [];
  let smallChunks = 0;
  let arrivedBytes = 0;
  let isResting = false;
  const join = (): void => void (loose.length > 0 && ready.push(Buffer.concat(loose.splice(0))));
  // False makes Node stop reading the socket until the next piece has been taken.
  const flush = (): boolean => {
    onArrival(arrivedBytes);
    arrivedBytes = 0;
    join();
    return !isResting && ready.splice(0).reduce((_, piece) => push(piece), true);
  };
  const resume = (): void => {
    isResting = false;
    flush();
  };
  request.push = (chunk: Buffer | null): boolean => {
    if (tooFragmented.has(request)) return false;
    if (chunk === null) {
      resume();
      return push(null);
    }
    arrivedBytes += chunk.length.toString(16).length + CHUNK_FRAMING_BYTES + chunk.length;
    if (chunk.length >= SMALL_CHUNK_BYTES) {
      join();
      ready.push(chunk);
      return flush();
    }
    if (++smallChunks > MAX_SMALL_CHUNKS) tooFragmented.add(request);
    if (smallChunks % SMALL_CHUNKS_PER_RUN === 0 && !isResting) {
      isResting = true;
      void rest(request).then(resume);
    }
    if (loose.push(chunk) === 1) setImmediate(flush);
    return loose.length < JOINED_AT_ONCE ? !isResting : flush();
  };
}

/** A fast sender could otherwise keep the parser busy for as long as it liked. */
export function pauseIfDue(
  request: IncomingMessage,
  scheduler: Scheduler,
  { key }: Account,
  transfer?: Transfer,
): void {
  if (!scheduler.isDue) return;
  request.pause();
  transfer?.suspend();
  void scheduler.turn(key).then(() => {
    transfer?.moved();
    request.resume();
  });
}

/** Node has read up to 128 KiB of each upload that waits for memory, and no budget can see that. */
const MAX_WAITING = 1024;
const APPLICATION_SHARE = 2 / 3;

export const cutShort = (): Error => fail.unreadable("The request was cut short");

/** Reads request bodies within limits on the size and time of each, and within the memory budget. */
export class Uploads {
  private readonly waiting = new Shares(MAX_WAITING, APPLICATION_SHARE);

  constructor(
    private readonly context: Context,
    private readonly stalls: Stalls,
    readonly timeoutSeconds: number,
  ) {}

  /** The limit on a request's size holds both before and after inflating. */
  async read(request: IncomingMessage, admission: Admission): Promise<Buffer> {
    const limit = this.context.limits.maxRequestBytes;
    const encoding = encodingOf(request);
    const body = await this.receive(request, admission, limit);
    return encoding && body.length > 0 ? inflate(this.context, admission, body, encoding, limit) : body;
  }

  private async receive(request: IncomingMessage, admission: Admission, limit: number): Promise<Buffer> {
    const announced = isChunked(request) ? undefined : Number(request.headers["content-length"]);
    if (announced !== undefined && announced > limit) throw tooLarge(limit);
    const size = announced ?? Math.min(SMALL_BODY_BYTES, limit);
    if (size > SMALL_BODY_BYTES) await this.makeRoom(admission, size);
    else if (!admission.request.tryEnsure(admission.request.bytes + size * (1 + HEAP_BYTES_PER_CHARACTER))) {
      throw this.context.memory.refuse(admission.account);
    }
    if (request.destroyed) throw cutShort();
    if (request.readableLength !== announced) return this.gather(request, admission, size, limit);
    // Most bodies arrive with their headers, and need no listeners and no timer.
    const bytes: Buffer = request.read();
    request.resume();
    return bytes;
  }

  /** While this waits, the sender is held back by TCP. */
  async makeRoom({ account, upload }: Admission, size: number): Promise<void> {
    if (upload.tryEnsure(size)) return;
    if (this.waiting.roomFor(account) < 1) {
      throw fail.throttled("Too many uploads of callers like this one are waiting for memory; send fewer at once");
    }
    this.waiting.add(account, 1);
    await upload.ensure(size).finally(() => this.waiting.add(account, -1));
  }

  private gather(
    request: IncomingMessage,
    { account, upload }: Admission,
    firstRoom: number,
    limit: number,
  ): Promise<Buffer> {
    const { memory, scheduler } = this.context;
    return new Promise((resolve, reject) => {
      let buffer = Buffer.allocUnsafe(firstRoom);
      let size = 0;
      const stop = (): void => {
        clearTimeout(timer);
        transfer.end();
        request.off("data", onData).off("end", onEnd).off("close", onClose);
      };
      const refuse = (error: Error): void => {
        stop();
        reject(error);
      };
      const onData = (part: Buffer): void => {
        transfer.moved();
        const needed = size + part.length;
        const room = needed > buffer.length ? Math.min(limit, 2 * needed) : buffer.length;
        if (needed > limit) refuse(tooLarge(limit));
        else if (tooFragmented.has(request)) refuse(tooManyChunks());
        else if (room > buffer.length && !upload.tryEnsure(room)) refuse(memory.refuse(account));
        else {
          if (room > buffer.length) buffer = Buffer.concat([buffer], room);
          size += part.copy(buffer, size);
          pauseIfDue(request, scheduler, account, transfer);
        }
      };
      const onEnd = (): void => {
        stop();
        resolve(buffer.subarray(0, size));
      };
      const onClose = (): void => refuse(cutShort());
      const onTimeout = (): void => refuse(fail.slowUpload(this.timeoutSeconds));
      const timer = setTimeout(onTimeout, this.timeoutSeconds * 1000);
      const transfer = this.stalls.watch(account, () =>
        memory.isWantedFrom(account) ? refuse(fail.stalledUpload()) : onTimeout(),
      );
      request.on("data", onData).on("end", onEnd).on("close", onClose);
    });
  }
}

const tooManyChunks = (): Error =>
  fail.tooLarge(
    "request",
    `More than the limit of ${MAX_SMALL_CHUNKS} chunks of under ${SMALL_CHUNK_BYTES} bytes; send larger ones`,
  );

export function checkFragments(request: IncomingMessage): void {
  if (tooFragmented.has(request)) throw tooManyChunks();
}

const tooLarge = (limit: number): Error =>
  fail.tooLarge("request", `Larger than the limit of ${limit} bytes for a request`);
