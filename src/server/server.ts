import type { Logger } from "pino";
import { type Core, createCore } from "../core/core.ts";
import { Connections } from "../http/connections.ts";
import { KeepAlives } from "../http/keep-alives.ts";
import { Refusals } from "../http/refusals.ts";
import { Stalls } from "../http/stalls.ts";
import { Uploads } from "../http/uploads.ts";
import { Waits } from "../http/waits.ts";
import { type Clock, systemClock } from "../model/clock.ts";
import { addressGuard } from "../push/address-guard.ts";
import { Deliverer } from "../push/deliverer.ts";
import { startPushing } from "../push/pusher.ts";
import type { HostResolver } from "../push/resolver.ts";
import { Sender } from "../push/sender.ts";
import { openStore } from "../store/open.ts";
import type { Store } from "../store/store.ts";
import { Scheduler } from "../support/scheduler.ts";
import { createApp } from "./app.ts";
import { connectionLimitOf, type Listener, listen } from "./listener.ts";
import { Metrics } from "./metrics.ts";
import type { Settings } from "./settings.ts";
import { answerUnready, untilStoreIsUp } from "./startup.ts";

export interface ServerOptions {
  settings: Settings;
  applicationKeys: Readonly<Record<string, readonly string[]>>;
  logger: Logger;
  clock?: Clock | undefined;
  /** With this, a store that is down is waited for until it aborts. Meanwhile the server listens, and is not ready. */
  waitForStore?: AbortSignal | undefined;
  /** Runs before any request is served. It is run again if the store fails it. */
  prepare?: ((core: Core) => Promise<void>) | undefined;
  /** Finds the addresses of subscribers' hosts, in place of DNS. */
  resolveHost?: HostResolver | undefined;
  /** Lets a test watch, or break, what the server asks of its store. */
  wrapStore?: ((store: Store) => Store) | undefined;
}

export interface RunningServer {
  url: string;
  metricsUrl: string | undefined;
  core: Core;
  close(): Promise<void>;
}

/** Wires a store, core, HTTP and push together, and listens. */
export async function startServer(options: ServerOptions): Promise<RunningServer> {
  const { settings, logger, clock = systemClock } = options;
  // Undone in reverse, so that requests finish while the store is still there for them.
  const started: (() => Promise<void>)[] = [];
  const stop = async (): Promise<void> => {
    for (const undo of started.toReversed()) await undo();
  };

  const scheduler = new Scheduler();
  const waits = new Waits();
  const metrics = settings.metricsPort === undefined ? undefined : new Metrics(waits);
  const mayDial = addressGuard(settings.pushAllow);
  const connections = new Connections(connectionLimitOf(settings), { logger, scheduler });
  let handler = answerUnready;
  let listening: Listener | undefined;
  const listenOnce = async (): Promise<Listener> => {
    listening ??= await listen((request, response) => handler(request, response), settings, connections);
    return listening;
  };

  async function openCore(): Promise<{ core: Core; opened: Store }> {
    const onCreate = (store: string): void => logger.info({ store }, "Made a new store");
    const opened = await openStore(settings.store, { clock, logger, serving: true, onCreate });
    try {
      const wrapped = options.wrapStore?.(opened) ?? opened;
      const store = metrics?.watch(wrapped) ?? wrapped;
      const onExpired = metrics?.observeExpired;
      const core = createCore({ mayDial, store, clock, logger, scheduler, limits: settings, serving: true, onExpired });
      await core.applications.configure(options.applicationKeys);
      await options.prepare?.(core);
      return { core, opened };
    } catch (error) {
      await opened.close();
      throw error;
    }
  }

  try {
    const { waitForStore } = options;
    const opening = waitForStore ? untilStoreIsUp(openCore, waitForStore, logger, listenOnce) : openCore();
    const { core, opened } = await opening.catch(async (error: unknown) => {
      await listening?.drain();
      throw error;
    });
    started.push(() => opened.close());
    started.push(() => core.usage.close());

    const stalls = new Stalls(core.memory, settings.uploadTimeoutSeconds);
    const uploads = new Uploads(core, stalls, settings.uploadTimeoutSeconds);
    const services = {
      core,
      connections,
      waits,
      keepAlives: new KeepAlives(),
      refusals: new Refusals(scheduler),
      stalls,
      uploads,
    };
    handler = createApp(services, settings.requestTimeoutSeconds, metrics?.observeRequest).callback();
    const listener = await listenOnce();
    started.push(() => {
      waits.endAll();
      return listener.drain();
    });

    const sender = new Sender(mayDial, options.resolveHost);
    const deliverer = new Deliverer(core, sender, settings.publicUrl ?? listener.url, metrics?.observeDelivery);
    const push = startPushing(core, deliverer);
    started.push(push.stop);
    started.push(core.timers.start((...name) => core.queues.find(...name), { ...core.chores, push: push.chore }));

    const metricsListener = await metrics?.listen(settings, core);
    if (metricsListener) started.push(() => metricsListener.drain());

    let stopping: Promise<void> | undefined;
    return { url: listener.url, metricsUrl: metricsListener?.url, core, close: () => (stopping ??= stop()) };
  } catch (error) {
    await stop();
    throw error;
  }
}
