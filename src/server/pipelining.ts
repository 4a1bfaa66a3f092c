import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { type Connection, type Connections, headBytesOf } from "../http/connections.ts";
import { isChunked, joinSmallChunks } from "../http/uploads.ts";

/** The spaces, the version and the line ends of a request's first line, and the empty line after its headers. */
const HEAD_FRAMING_BYTES = 14;
/** What a request may take beyond what can be seen of it, such as white space and a chunked body's end. */
const SLACK_BYTES = 1024;
const PARSE_ERROR = -1;

const stopped = new WeakSet<Socket>();

/** Serves a connection's requests one at a time, and keeps count of what Node holds for those that it has read ahead. */
export function serveInOrder(
  connections: Connections,
  request: IncomingMessage,
  response: ServerResponse,
  handle: (request: IncomingMessage, response: ServerResponse) => void,
): void {
  const { socket, method = "" } = request;
  if (stopped.has(socket)) {
    connections.warnOfLateRequest();
    return;
  }
  const connection = connections.of(socket);
  const letIn = connection && !response.socket ? connections.holdBack(connection, request) : undefined;
  if (!connection || (!response.socket && !letIn)) {
    stopReading(socket);
    return;
  }

  connections.countRequest(connection);
  connection.explainAtMost(method.length + HEAD_FRAMING_BYTES + headBytesOf(request));
  const explainBody = countBody(connection, request);
  const isRead = method === "GET" || method === "HEAD";
  // It is emitted once the answer is flushed, or else the connection is gone.
  response.on("close", () => {
    // No one takes a read's body, so Node keeps it until now.
    if (isRead) explainBody?.();
    if (--connection.requests === 0 && request.complete) connection.explainAtMost(SLACK_BYTES);
  });
  const begin = (): void => {
    letIn?.();
    if (!isRead) explainBody?.();
    handle(request, response);
  };
  if (response.socket) begin();
  else response.once("socket", () => connections.inTurn(connection, begin));
}

/** Returns a function that explains the bytes of a request's body, both those that have come and those still to come. */
function countBody(connection: Connection, request: IncomingMessage): (() => void) | undefined {
  let bytes = Number(request.headers["content-length"] ?? 0);
  let isExplained = false;
  if (isChunked(request)) {
    joinSmallChunks(request, (arrived) => {
      if (isExplained) connection.explainAtMost(arrived);
      else bytes += arrived;
    });
  } else if (bytes === 0) return undefined;
  return () => {
    isExplained = true;
    connection.explained += bytes;
  };
}

/**
 * Node goes on parsing what it has read from a closed socket, which can be thousands of requests, and keeps them all.
 * Only an undocumented hook stops that. Without it they cost memory until the socket's `close`, and are never served.
 */
function stopReading(socket: Socket & { parser?: { onIncoming?: unknown } | null }): void {
  stopped.add(socket);
  socket.destroy();
  const { parser } = socket;
  if (typeof parser?.onIncoming === "function") Reflect.set(parser, "onIncoming", () => PARSE_ERROR);
}
