import type { Call, Transport } from "./transport.ts";
import type { Fields } from "./wire.ts";

export const MAX_IDS_IN_BODY = 1000;

/** How a worker makes requests of its own. It is registered, so that a queue from another copy of the package will do. */
export const ENDPOINT = Symbol.for("pigeonhole.endpoint");

/** Where one queue's requests go. */
export class Endpoint {
  readonly transport: Transport;
  readonly path: string;

  constructor(transport: Transport, path: string) {
    this.transport = transport;
    this.path = path;
  }

  /** `path` goes after the queue's own. */
  call<Answer = Fields>(method: Call["method"], path: string, call: Omit<Call, "method" | "path">): Promise<Answer> {
    return this.transport.json({ method, path: this.path + path, ...call });
  }
}
