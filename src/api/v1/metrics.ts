// An application's figures, in Prometheus's text format.

import {
  type GroupFigures,
  MAX_SCRAPED_PARTITIONS,
  MAX_SCRAPED_QUEUES,
  type QueueFigures,
  type Scrape,
} from "../../core/monitoring/monitoring.ts";
import type { RouteContext } from "../../http/context.ts";
import { Listing } from "../../http/listings.ts";
import { setWarningHeaders, warn } from "../../http/warnings.ts";
import { PROMETHEUS_TEXT } from "./openapi/responses.ts";
import { queryOf } from "./params.ts";
import { seconds } from "./present.ts";
import { metricsQuery } from "./schemas.ts";

const TRUNCATED = `Some queues were left out. A scrape takes ${MAX_SCRAPED_QUEUES}, with ${MAX_SCRAPED_PARTITIONS} partitions over all their groups. Divide them by prefix`;
const FAILED =
  "Some queues have no figures, because the store failed or the time ran out. pigeonhole_queue_scrape_failed names them";

/** The rest of a scrape's time is for sending the answer. */
const READING_SHARE = 0.8;

/** By name. One that ends in `_total` is a counter. */
type Metrics<Figures> = Record<string, [help: string, read: (figures: Figures) => number | undefined]>;

const QUEUE_METRICS: Metrics<QueueFigures> = {
  messages: ["Messages that a reader would see", ({ size }) => size],
  posted_total: ["Messages ever stored", ({ total }) => total],
  oldest_age_seconds: ["Time since the oldest stored message was posted", ({ oldestAgeMs }) => seconds(oldestAgeMs)],
  dead_letters: ["Its letters in its dead-letter queue", ({ dead }) => dead],
};

const GROUP_METRICS: Metrics<GroupFigures> = {
  backlog_age_seconds: ["The longest that a ready message has waited", ({ backlogAgeMs }) => seconds(backlogAgeMs)],
  paused: ["1 if the group or its queue is paused", ({ paused }) => Number(paused)],
  reserved_total: ["Reservations made", ({ reservations }) => reservations],
  acked_total: ["Messages finished", ({ acked }) => acked],
  lapsed_total: ["Reservations that ran out", ({ lapsed }) => lapsed],
  expired_total: ["Messages that expired unfinished", ({ expired }) => expired],
  debounced_total: ["Messages that a later post replaced", ({ debounced }) => debounced],
  cancelled_total: ["Messages that were deleted or purged, unfinished", ({ cancelled }) => cancelled],
};

/** No message is in two, so that they can be added up. */
const statesOf = ({ ready, reserved, delayed, retrying }: GroupFigures): Record<string, number> => ({
  ready,
  reserved,
  delayed: delayed - retrying,
  retrying,
});

/** No name has a line break, which is the format's only other escape. */
const label = (name: string, value: string): string => `${name}="${value.replace(/["\\]/g, "\\$&")}"`;

function* family<Item>(
  name: string,
  help: string,
  items: Iterable<[labels: string, item: Item]>,
  read: (item: Item) => number | undefined,
): Generator<string> {
  const metric = `pigeonhole_${name}`;
  yield `# HELP ${metric} ${help}\n# TYPE ${metric} ${name.endsWith("_total") ? "counter" : "gauge"}\n`;
  for (const [labels, item] of items) {
    const value = read(item);
    if (value !== undefined) yield `${metric}{${labels}} ${value}\n`;
  }
}

function* linesOf(application: string, { queues, failed, isTruncated }: Scrape): Generator<string> {
  const own = label("application", application);
  const labelsOf = (queue: string): string => `${own},${label("queue", queue)}`;
  const byQueue = queues.map((queue): [string, QueueFigures] => [labelsOf(queue.name), queue]);
  const byFailure = [
    ...byQueue.map(([labels]): [string, boolean] => [labels, false]),
    ...failed.map((queue): [string, boolean] => [labelsOf(queue), true]),
  ];
  const byGroup = byQueue.flatMap(([labels, { groups }]) =>
    groups.map((group): [string, GroupFigures] => [`${labels},${label("group", group.name)}`, group]),
  );
  const byState = byGroup.flatMap(([labels, group]) =>
    Object.entries(statesOf(group)).map(([state, count]): [string, number] => [`${labels},state="${state}"`, count]),
  );
  yield* family("scrape_truncated", "1 if the limits of a scrape left some queues out", [[own, isTruncated]], Number);
  yield* family("queue_scrape_failed", "1 if the store did not give its figures in time", byFailure, Number);
  for (const [name, [help, read]] of Object.entries(QUEUE_METRICS)) yield* family(`queue_${name}`, help, byQueue, read);
  yield* family("group_messages", "Messages that the group has yet to finish", byState, Number);
  for (const [name, [help, read]] of Object.entries(GROUP_METRICS)) yield* family(`group_${name}`, help, byGroup, read);
}

/** Prometheus says how long it will wait. */
function timeoutMsOf(ctx: RouteContext): number {
  const asked = Number(ctx.get("X-Prometheus-Scrape-Timeout-Seconds"));
  const { timeoutSeconds } = ctx.state;
  return (asked > 0 ? Math.min(asked, timeoutSeconds) : timeoutSeconds) * 1000 * READING_SHARE;
}

export async function showMetrics(ctx: RouteContext): Promise<void> {
  const { prefix } = queryOf(ctx, metricsQuery);
  const { admission, application, caller } = ctx.state;
  const isWanted = (): boolean => ctx.writable;
  const request = { account: admission.account, caller, prefix, timeoutMs: timeoutMsOf(ctx), isWanted };
  const scrape = await ctx.core.monitoring.scrape(request);
  if (!isWanted()) return;
  const listing = new Listing(ctx, "", "prefix");
  await listing.addText(linesOf(application.name, scrape), (line) => line);
  if (scrape.isTruncated) warn(ctx, TRUNCATED);
  if (scrape.failed.length > 0) warn(ctx, FAILED);
  listing.send("", PROMETHEUS_TEXT);
  setWarningHeaders(ctx);
}
