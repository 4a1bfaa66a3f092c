import {
  type ClientRequest,
  Agent as HttpAgent,
  request as httpRequest,
  type IncomingMessage,
  type OutgoingHttpHeaders,
} from "node:http";
import { Agent as HttpsAgent, request as httpsRequest } from "node:https";
import { isIP, type LookupFunction } from "node:net";
import { bareHostOf } from "../core/push/subscriber.ts";
import { RefusedAddress, type Reply, replyForAnswer, replyForError } from "./replies.ts";
import { type HostResolver, resolveHost } from "./resolver.ts";

export const SEND_TIMEOUT_SECONDS = 10;
/** Only the head of an answer matters. A short body is read so that the connection can be used again. */
const MAX_ANSWER_BYTES = 64 * 1024;
/** Shorter than most servers keep an idle connection. */
const IDLE_SOCKET_MS = 4000;

export interface Post {
  url: URL;
  headers: OutgoingHttpHeaders;
  /** With pieces, the time allowed starts again as each is taken. */
  body: Buffer | AsyncIterable<Buffer>;
  /** A kept connection may have been closed just now, which looks the same as a subscriber that read and hung up. */
  onNewConnection: boolean;
}

const agentsWith = (options: { keepAlive: boolean; timeout?: number }) => ({
  http: new HttpAgent(options),
  https: new HttpsAgent(options),
});

/** POSTs to tenants' URLs. It dials only the addresses that it has checked, follows no redirect, and never resends. */
export class Sender {
  private readonly pooled = agentsWith({ keepAlive: true, timeout: IDLE_SOCKET_MS });
  private readonly unpooled = agentsWith({ keepAlive: false });

  constructor(
    private readonly mayDial: (address: string) => boolean,
    private readonly resolve: HostResolver = resolveHost,
  ) {}

  /** Rejects only when the signal aborts, or the body's pieces fail. */
  async post(post: Post, signal: AbortSignal): Promise<Reply> {
    signal.throwIfAborted();
    const host = bareHostOf(post.url);
    // Node dials a literal address without any lookup.
    if (isIP(host) && !this.mayDial(host)) return replyForError(new RefusedAddress());

    let isResolving = false;
    const lookup = this.lookupWith(async (name) => {
      isResolving = true;
      const addresses = await this.resolve(name);
      isResolving = false;
      return addresses;
    });
    let request: ClientRequest | undefined;
    let timedOut = false;
    let sourceFailure: { error: unknown } | undefined;
    const cutOff = (): void => void request?.destroy(new Error("Cut off"));
    const timer = setTimeout(() => {
      timedOut = true;
      cutOff();
    }, SEND_TIMEOUT_SECONDS * 1000);
    signal.addEventListener("abort", cutOff);
    try {
      request = this.open(post, lookup);
      if (Buffer.isBuffer(post.body)) return replyForAnswer(await answerTo(request.end(post.body)));
      const answer = answerTo(request);
      writePieces(request, post.body, timer).catch((error: unknown) => {
        sourceFailure = { error };
        cutOff();
      });
      const reply = replyForAnswer(await answer);
      // A subscriber may answer without waiting for the rest.
      if (!request.writableEnded) cutOff();
      return reply;
    } catch (error) {
      signal.throwIfAborted();
      if (sourceFailure) throw sourceFailure.error;
      if (!timedOut) return replyForError(error, isResolving);
      const fault = isResolving ? "unclear" : undefined;
      return { statusCode: 504, error: `No answer within ${SEND_TIMEOUT_SECONDS} seconds`, fault };
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", cutOff);
    }
  }

  close(): void {
    for (const agent of [this.pooled, this.unpooled].flatMap(Object.values<HttpAgent>)) agent.destroy();
  }

  private open({ url, headers, onNewConnection }: Post, lookup: LookupFunction): ClientRequest {
    const agents = onNewConnection ? this.unpooled : this.pooled;
    const target = Object.assign(new URL(url), { username: "", password: "" });
    const options = { method: "POST", headers: { ...basicAuthorizationOf(url), ...headers }, lookup };
    return url.protocol === "https:"
      ? httpsRequest(target, { ...options, agent: agents.https })
      : httpRequest(target, { ...options, agent: agents.http });
  }

  /** The socket connects to exactly what this returns, so a name cannot change its answer after the check. */
  private lookupWith(resolve: HostResolver): LookupFunction {
    return (host, { all }, callback) => {
      resolve(host).then(
        (found) => {
          const addresses = found.filter(this.mayDial).map((address) => ({ address, family: isIP(address) }));
          const [first] = addresses;
          if (!first) callback(new RefusedAddress(), "");
          else if (all) callback(null, addresses);
          else callback(null, first.address, first.family);
        },
        (error: Error) => callback(error, ""),
      );
    };
  }
}

/** Decodes as the URL standard does, where a % that starts no escape is itself. Node's own decoding throws on one. */
function basicAuthorizationOf({ username, password }: URL): OutgoingHttpHeaders {
  if (username === "" && password === "") return {};
  const byteOf = (_escape: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  return { Authorization: `Basic ${btoa(`${username}:${password}`.replace(/%([0-9a-f]{2})/gi, byteOf))}` };
}

/** Resolves when the answer ends, is cut off, or passes the size limit: its head stands in every case. */
function answerTo(request: ClientRequest): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    let answer: IncomingMessage | undefined;
    const settle = (error?: Error): void => (answer ? resolve(answer) : reject(error ?? new Error("Closed")));
    request.on("error", settle).on("close", settle);
    request.on("response", (response) => {
      answer = response;
      let bytes = 0;
      response.on("error", settle).on("end", settle);
      response.on("data", (part: Buffer) => {
        bytes += part.length;
        if (bytes > MAX_ANSWER_BYTES) request.destroy();
      });
    });
  });
}

/** Rejects only if the pieces do. A request that fails says so through its answer. */
async function writePieces(
  request: ClientRequest,
  pieces: AsyncIterable<Buffer>,
  timer: NodeJS.Timeout,
): Promise<void> {
  for await (const piece of pieces) {
    if (request.destroyed) return;
    timer.refresh();
    await new Promise<void>((resolve) => {
      const done = (): void => {
        request.off("close", done);
        resolve();
      };
      request.on("close", done).write(piece, done);
    });
    if (request.destroyed) return;
    timer.refresh();
  }
  request.end();
}
