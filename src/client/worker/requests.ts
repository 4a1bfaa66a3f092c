import { randomHex } from "../bytes.ts";
import { ENDPOINT, MAX_IDS_IN_BODY } from "../endpoint.ts";
import { isRefusal, PigeonholeError } from "../errors.ts";
import { Message, type ReservedMessage, type WireMessage } from "../message.ts";
import type { Queue } from "../queue.ts";
import type { Call } from "../transport.ts";
import type { Settled } from "../types.ts";
import { chunks, type Fields, toWire } from "../wire.ts";
import type { Answer, Delivery, FailedTry, Lease, Request } from "./consumer/protocol.ts";

interface Options {
  group?: string | undefined;
  reservationSeconds: number;
  /** Whether jobs that are not due yet count as backlog. */
  includeDelayed: boolean;
}

interface StatsAnswer {
  groups: { name: string; ready: number; delayed: number }[];
}

/** Makes the consumer's requests to one queue, each as a single try. */
export class Requests {
  readonly #queue: Queue;
  readonly #options: Options;
  readonly #idPrefix = randomHex();

  constructor(queue: Queue, options: Options) {
    this.#queue = queue;
    this.#options = options;
  }

  async send(request: Request, signal: AbortSignal): Promise<Answer> {
    const { group, reservationSeconds: timeout, includeDelayed } = this.#options;
    const common = { timeoutSeconds: request.timeoutSeconds, signal };
    switch (request.type) {
      case "reserve": {
        const { count: n, waitSeconds } = request;
        const json = { n, wait: waitSeconds, timeout, group, isolating: true, request_id: this.#idOf(request) };
        const call = { ...common, json, waitSeconds, expects: "messages" };
        const { messages } = await this.#call<{ messages: WireMessage[] }>("POST", "/reservations", call);
        return { deliveries: messages.map(deliveryOf) };
      }
      case "unreserve": {
        const query = { request_id: this.#idOf(request), group };
        await this.#call("DELETE", "/reservations", { ...common, query, expects: "released" });
        return {};
      }
      case "count": {
        const { groups } = await this.#call<StatsAnswer>("GET", "/stats", { ...common, expects: "groups" });
        const { ready = 0, delayed = 0 } = groups.find(({ name }) => name === (group ?? "default")) ?? {};
        return { backlog: ready + (includeDelayed ? delayed : 0) };
      }
      case "touch": {
        // Just before the consumer sends the next, so that it goes elsewhere.
        const call = { ...common, failOverSeconds: request.failOverSeconds * 0.9 };
        const progress = request.reports ? reportsOf(request.leases, (lease) => lease.progress) : undefined;
        return this.#settle("/touch", request.leases, { timeout, alone: request.alone, progress }, call);
      }
      case "settle": {
        const { leases, release } = request;
        const progress = reportsOf(leases, (lease) => lease.progress);
        if (release) return this.#settle("/release", leases, { ...toWire(release), progress }, common);
        const results = reportsOf(leases, (lease) => lease.verdict?.result);
        return this.#settle("/ack", leases, { progress, results }, common);
      }
    }
  }

  async #settle(path: string, leases: Lease[], fields: Fields, call: Partial<Call>): Promise<Answer> {
    const ids = leases.map(({ delivery }) => delivery.message.reservationId);
    const answers = await Promise.all(
      Array.from(chunks(ids, MAX_IDS_IN_BODY), (reservation_ids) =>
        this.#call<Settled & { gone?: string[] }>("POST", path, {
          ...call,
          json: { ...fields, reservation_ids },
          expects: "stale",
        }),
      ),
    );
    return {
      stale: new Set(answers.flatMap(({ stale }) => stale)),
      gone: new Set(answers.flatMap(({ gone = [] }) => gone)),
    };
  }

  #call<Result>(method: Call["method"], path: string, call: Partial<Call>): Promise<Result> {
    const endpoint = this.#queue[ENDPOINT];
    return endpoint.transport.jsonOnce({ ...call, method, path: endpoint.path + path });
  }

  #idOf({ id }: { id: number }): string {
    return `${this.#idPrefix}-${id}`;
  }
}

/** The values that some leases have, by reservation id. Undefined if none has one. */
function reportsOf(leases: readonly Lease[], jsonOf: (lease: Lease) => string | undefined): Fields | undefined {
  let reports: Fields | undefined;
  for (const lease of leases) {
    const json = jsonOf(lease);
    if (json === undefined) continue;
    reports ??= {};
    reports[lease.delivery.message.reservationId] = JSON.parse(json);
  }
  return reports;
}

export function failureOf(error: unknown): FailedTry {
  // The request was cut off, or its answer made no sense.
  if (!(error instanceof PigeonholeError)) return { kind: "outage", maybeApplied: true, retryAfterSeconds: 0, error };
  const { maybeApplied, retryAfterSeconds = 0 } = error;
  return { kind: kindOf(error), maybeApplied, retryAfterSeconds, error };
}

function kindOf(error: PigeonholeError): FailedTry["kind"] {
  if (error.code === "queue_not_found") return "missing";
  if (error.code === "rate_limited") return "throttled";
  return isRefusal(error) ? "refused" : "outage";
}

function deliveryOf(wire: WireMessage): Delivery {
  if (typeof wire.reservation_id !== "string") throw new TypeError("The answer holds a message with no reservation");
  const message = new Message(wire) as ReservedMessage;
  const { attempt = message.reservedCount, lapsed } = wire;
  return { message, attempt, isSuspect: lapsed === true, lapses: message.reservedCount - attempt };
}
