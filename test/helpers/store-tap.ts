import { fail } from "../../src/model/errors.ts";
import type { Store } from "../../src/store/store.ts";
import type { Api } from "./api.ts";
import { serverForSuite, type TestServerOptions } from "./server.ts";
import type { TestStore } from "./stores.ts";

export interface StoreCall {
  /** Such as `logs.read`. */
  method: string;
  args: unknown[];
  /** The queue that the call is about, if it is about one's data. */
  queueId: string | undefined;
  result?: unknown;
}

type Matcher = (call: StoreCall) => boolean;

/** Sits between a server and its real store, to watch the calls or to cut the store off. Pass `wrap` as `wrapStore`. */
export class StoreTap {
  private readonly observers = new Set<(call: StoreCall) => void>();
  private gate: ((call: StoreCall) => Promise<void> | void) | undefined;

  readonly wrap = (store: Store): Store => ({
    ...store,
    applications: this.tapped("applications", store.applications),
    keys: this.tapped("keys", store.keys),
    queuesOf: (application) => this.tapped("queues", store.queuesOf(application)),
    logs: this.tapped("logs", store.logs),
    dedupe: this.tapped("dedupe", store.dedupe),
    ledgers: this.tapped("ledgers", store.ledgers),
    blobs: this.tapped("blobs", store.blobs),
  });

  /** The calls that finish while an action runs. */
  async during(action: () => Promise<unknown>): Promise<StoreCall[]> {
    const calls: StoreCall[] = [];
    const observer = (call: StoreCall) => calls.push(call);
    this.observers.add(observer);
    await action().finally(() => this.observers.delete(observer));
    return calls;
  }

  /** Resolves when the next matching call has finished. */
  next(matches: Matcher): Promise<StoreCall> {
    return new Promise((resolve) => {
      const observer = (call: StoreCall) => {
        if (!matches(call)) return;
        this.observers.delete(observer);
        resolve(call);
      };
      this.observers.add(observer);
    });
  }

  /** Fails the first matching call and every later one, as if the server had died there. Resolves at that point. */
  cutOffAt(matches: Matcher): Promise<void> {
    return new Promise((resolve) => {
      let isCut = false;
      this.gate = (call) => {
        isCut ||= matches(call);
        if (!isCut) return;
        resolve();
        throw fail.unavailable("The test cut the store off");
      };
    });
  }

  /** Keeps matching calls from the store. Resolves at the first, with a function that lets them through. */
  holdAt(matches: Matcher): Promise<() => void> {
    return new Promise((held) => {
      let letThrough = () => {};
      const released = new Promise<void>((resolve) => {
        letThrough = resolve;
      });
      this.gate = (call) => {
        if (!matches(call)) return;
        held(letThrough);
        return released;
      };
    });
  }

  reconnect(): void {
    this.gate = undefined;
  }

  private tapped<Part extends object>(name: string, part: Part): Part {
    return new Proxy(part, {
      get: (target, key) => {
        const member = Reflect.get(target, key);
        if (typeof member !== "function") return member;
        // The one method that gives an iterator, not a promise.
        if (key === "allClaims") return member.bind(target);
        return async (...args: unknown[]) => {
          const queueId = (args[0] as { id?: string } | undefined)?.id;
          const call: StoreCall = { method: `${name}.${String(key)}`, args, queueId };
          if (this.gate) await this.gate(call);
          call.result = await member.apply(target, args);
          for (const observer of this.observers) observer(call);
          return call.result;
        };
      },
    });
  }
}

/** Like `serverForSuite`, with a tap on the store. */
export function tappedSuite(store: TestStore, options?: TestServerOptions) {
  const tap = new StoreTap();
  const suite = serverForSuite(store, { ...options, wrapStore: tap.wrap });

  const idOf = async (queue: string, api: Api = suite.api) =>
    (await suite.server.core.queues.get(api.application, queue)).id;

  /** Starts a request, and resolves once it has looked at the queue. What happens next, it can learn only by waking. */
  async function parked<T>(queue: string, request: () => Promise<T>, lastLook = "logs.read") {
    const queueId = await idOf(queue);
    const looked = tap.next((call) => call.queueId === queueId && call.method === lastLook);
    const answer = request();
    await Promise.race([looked, answer]);
    return { answer };
  }
  return Object.assign(suite, { tap, idOf, parked });
}
