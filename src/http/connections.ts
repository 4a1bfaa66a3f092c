import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import type { Context } from "../core/context.ts";
import { OccasionalWarning } from "../core/log-warnings.ts";
import { type Account, Shares, UNIDENTIFIED } from "../core/tenants/accounts.ts";
import { fail } from "../model/errors.ts";
import { sumOf } from "../support/collections.ts";
import type { Scheduler } from "../support/scheduler.ts";
import { Bursts } from "./bursts.ts";

const APPLICATION_SHARE = 7 / 8;
/** Connections that no admitted request is using. Each takes a few kilobytes. */
const MAX_SPARE = 10_000;
/** Node buffers unfinished headers, and requests that were sent ahead, where no budget can see them. */
const MAX_UNREAD_BYTES = 16 * 2 ** 20;
/** Many requests can arrive between two checks, so beyond this they are refused at once. */
const MAX_AHEAD_BYTES = 2 * MAX_UNREAD_BYTES;
/** What Node makes of a request that was sent ahead, however short it is, and of each name and value in its headers. */
const AHEAD_REQUEST_BYTES = 2048;
export const HEADER_ENTRY_BYTES = 40;
const CHECK_MS = 100;
/** Looking at every connection is costly, so it is done only this often unless the process has grown. */
const SWEEP_MS = 2000;

/** The bytes of a request's first line and headers, to within the white space. */
export function headBytesOf({ url = "", rawHeaders }: IncomingMessage): number {
  return url.length + sumOf(rawHeaders, (text) => text.length + 2);
}

export class Connection {
  /** Requests that have arrived, and whose answers are not yet flushed. */
  requests = 0;
  /** Those of them that count against an account. A handler that is past its deadline can outlast its answer. */
  admitted = 0;
  /** Whose request it carried last. */
  account = UNIDENTIFIED;
  /** How many of the bytes that it has read are counted elsewhere, or are no longer held. */
  explained = 0;
  /** The memory of its requests that wait behind another. */
  aheadBytes = 0;

  constructor(readonly socket: Socket) {}

  get unreadBytes(): number {
    return Math.max(0, this.socket.bytesRead - this.explained) + this.aheadBytes;
  }

  /** Explains bytes that have already been read, so that too high an estimate cannot hide later ones. */
  explainAtMost(bytes: number): void {
    this.explained = Math.min(this.explained + bytes, this.socket.bytesRead);
  }
}

/**
 * Shares out a listener's connections. An account's requests in progress may have only its share of them. All others
 * are spare, and to make room for a new one the oldest is closed, of whichever account has the most.
 */
export class Connections {
  private readonly bySocket = new Map<Socket, Connection>();
  /** By account, the longest unused first. */
  private readonly spare = new Map<string, Set<Connection>>();
  private readonly shares: Shares;
  private readonly scheduler: Scheduler;
  /** Of first requests. Any other was preceded by an answer, which the scheduler paced. */
  private readonly bursts: Bursts;
  private readonly whenFull: OccasionalWarning;
  private readonly whenClogged: OccasionalWarning;
  private readonly whenLate: OccasionalWarning;
  private timer: NodeJS.Timeout | undefined;
  private aheadBytes = 0;
  private swept = { at: 0, rss: 0 };

  constructor(
    private readonly maxConnections: number,
    { logger, scheduler }: Pick<Context, "logger" | "scheduler">,
  ) {
    this.scheduler = scheduler;
    this.shares = new Shares(maxConnections, APPLICATION_SHARE);
    this.bursts = new Bursts(scheduler, () => this.unused());
    this.whenFull = new OccasionalWarning(logger, "Connections are being closed or refused to keep within their limit");
    this.whenClogged = new OccasionalWarning(logger, "Connections are being closed for holding unfinished requests");
    this.whenLate = new OccasionalWarning(
      logger,
      "This version of Node goes on parsing a closed connection, so pipelined requests can take memory beyond their limit",
    );
  }

  get all(): Iterable<Connection> {
    return this.bySocket.values();
  }

  of(socket: Socket): Connection | undefined {
    return this.bySocket.get(socket);
  }

  add(socket: Socket): void {
    this.scheduler.expectIo();
    const connection = new Connection(socket);
    const isFull = this.bySocket.size >= this.maxConnections || this.bySocket.size - this.shares.total >= MAX_SPARE;
    const evicted = isFull ? (this.leastNeeded() ?? connection) : undefined;
    if (evicted) {
      this.warnOf(evicted.account);
      this.close(evicted);
    }
    if (evicted === connection) return;
    this.bySocket.set(socket, connection);
    this.markSpare(connection);
    socket.on("close", () => {
      this.forget(connection);
      this.countAhead(connection, -connection.aheadBytes);
    });
    this.timer ??= setInterval(() => this.check(), CHECK_MS).unref();
  }

  /** Puts the socket that TLS has made in the place of the one beneath it. */
  replace(raw: Socket, secure: Socket): void {
    const connection = this.bySocket.get(raw);
    if (connection) this.forget(connection);
    this.add(secure);
  }

  /** To be called once a request's headers have arrived. */
  countRequest(connection: Connection): void {
    connection.requests++;
    if (connection.account === UNIDENTIFIED) this.bursts.count();
  }

  /** Counts a request against its account until the function returned is called. It throws if the share is used up. */
  occupy(socket: Socket, account: Account): () => void {
    if (this.shares.heldBy(account) > 0 && this.shares.roomFor(account) < 1) {
      this.warnOf(account);
      throw fail.throttled("Callers like this one have their share of the server's connections");
    }
    const connection = this.bySocket.get(socket);
    if (connection) {
      this.unmarkSpare(connection);
      connection.account = account;
      connection.admitted++;
    }
    this.shares.add(account, 1);
    return () => {
      this.shares.add(account, -1);
      if (connection && --connection.admitted === 0 && this.bySocket.has(socket)) this.markSpare(connection);
    };
  }

  /** Counts a request that must wait behind another, until the function returned is called. Undefined if there is no room. */
  holdBack(connection: Connection, request: IncomingMessage): (() => void) | undefined {
    const bytes = AHEAD_REQUEST_BYTES + headBytesOf(request) + request.rawHeaders.length * HEADER_ENTRY_BYTES;
    if (this.aheadBytes + bytes > MAX_AHEAD_BYTES) {
      this.whenClogged.log({ bytes: connection.aheadBytes });
      return undefined;
    }
    this.countAhead(connection, bytes);
    return () => this.countAhead(connection, -Math.min(bytes, connection.aheadBytes));
  }

  /** Starts a request that has waited. Answers that need no I/O would otherwise follow each other with no pause. */
  inTurn({ account, socket }: Connection, begin: () => void): void {
    process.nextTick(() => void this.scheduler.run(account.key, async () => socket.destroyed || begin()));
  }

  warnOfLateRequest(): void {
    this.whenLate.log({ node: process.version });
  }

  private countAhead(connection: Connection, bytes: number): void {
    connection.aheadBytes += bytes;
    this.aheadBytes += bytes;
  }

  private *unused(): Generator<Socket> {
    for (const { socket, requests } of this.spare.get(UNIDENTIFIED.key) ?? []) if (requests === 0) yield socket;
  }

  private leastNeeded(): Connection | undefined {
    let most: Set<Connection> | undefined;
    for (const connections of this.spare.values()) if (connections.size > (most?.size ?? 0)) most = connections;
    const [oldest] = most ?? [];
    return oldest;
  }

  private check(): void {
    const [at, rss] = [performance.now(), process.memoryUsage.rss()];
    this.swept.rss = Math.min(this.swept.rss, rss);
    if (at - this.swept.at < SWEEP_MS && rss - this.swept.rss < MAX_UNREAD_BYTES) return;
    this.swept = { at, rss };
    if (sumOf(this.all, ({ unreadBytes }) => unreadBytes) <= MAX_UNREAD_BYTES) return;

    const sizes = [...this.all].map((connection) => ({ connection, bytes: connection.unreadBytes }));
    let total = 0;
    for (const { connection, bytes } of sizes.sort((a, b) => a.bytes - b.bytes)) {
      total += bytes;
      if (total <= MAX_UNREAD_BYTES) continue;
      this.whenClogged.log({ bytes });
      this.close(connection);
    }
  }

  private warnOf({ application, trust }: Account): void {
    const { maxConnections } = this;
    this.whenFull.log({ open: this.bySocket.size, maxConnections, application, callers: trust });
  }

  private close(connection: Connection): void {
    this.forget(connection);
    connection.socket.destroy();
  }

  private forget(connection: Connection): void {
    this.unmarkSpare(connection);
    if (!this.bySocket.delete(connection.socket) || this.bySocket.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private markSpare(connection: Connection): void {
    const { key } = connection.account;
    this.spare.set(key, (this.spare.get(key) ?? new Set<Connection>()).add(connection));
  }

  private unmarkSpare(connection: Connection): void {
    const { key } = connection.account;
    const connections = this.spare.get(key);
    if (connections?.delete(connection) && connections.size === 0) this.spare.delete(key);
  }
}
