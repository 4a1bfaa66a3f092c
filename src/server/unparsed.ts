// Answers the requests that Node's parser refuses, which never reach a route. Node's own answers have no body.

import { type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { isStreamingBody } from "../http/streamed-body.ts";

type Refusal = [status: number, fault: string, remedy: string];

const MALFORMED: Refusal = [
  400,
  "Not valid HTTP/1.1",
  "Percent-encode spaces in the address, keep control characters out of headers, and check http against https",
];

const BY_CODE: Record<string, Refusal> = {
  HPE_HEADER_OVERFLOW: [431, "The address and headers are too large", "Send fewer ids, queues or headers at once"],
  HPE_CHUNK_EXTENSIONS_OVERFLOW: [413, "The chunk extensions are too large", "Leave them out"],
  ERR_HTTP_REQUEST_TIMEOUT: [408, "It did not arrive in time", "Send the request again"],
};

function answerOf([status, fault, remedy]: Refusal): string {
  const body = JSON.stringify({ status: "error", error_msg: { request: fault }, remedy });
  const headers = `Connection: close\r\nContent-Type: application/json\r\nContent-Length: ${body.length}`;
  return `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${body}`;
}

export function refuseUnparsed(
  { code = "" }: NodeJS.ErrnoException,
  socket: Duplex & { _httpMessage?: ServerResponse | null },
): void {
  if (code === "ERR_HTTP_REQUEST_TIMEOUT" && isStreamingBody(socket)) return;
  const refusal = BY_CODE[code] ?? (code.startsWith("HPE_") ? MALFORMED : undefined);
  // It must not land in the middle of another answer.
  if (refusal && socket.writable && !socket._httpMessage?.headersSent) socket.write(answerOf(refusal));
  socket.destroy();
}
