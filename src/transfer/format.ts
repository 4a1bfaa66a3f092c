// What the lines of an export say. A field's name is part of the format, so changing one needs a new version.

import { z } from "zod";
import type { Schedule, StoredTemplate } from "../core/schedules/timetable.ts";
import type { Entry } from "../core/work/ledger/entry.ts";
import type { Outcome } from "../core/work/ledger/outcomes.ts";
import type { MoveTask } from "../core/work/move-list.ts";
import { formatId, type MessageId, parseId } from "../model/ids.ts";
import type { Attributes, Message } from "../model/message.ts";
import type { Application, Key, Queue } from "../model/records.ts";
import * as records from "./records.ts";

export const FORMAT = "pigeonhole-export";
export const FORMAT_VERSION = 2;

const { count, identifier, partition, position, time, ttl } = records;

/** A value that stores keep as JSON. It is checked, and then travels untouched. */
const stored = <T>(schema: z.ZodType): z.ZodType<T> =>
  z.custom<T>().superRefine((value, context) => {
    for (const { path, message } of schema.safeParse(value).error?.issues ?? [])
      context.addIssue({ code: "custom", path, message });
  });

const message = z.object({
  /** As the API shows it, so that a message can be found in the file. */
  id: z.string().refine((id) => parseId(id) !== undefined),
  ttlSeconds: ttl,
  expiresAt: time,
  attributes: stored<Attributes>(records.attributes).optional(),
  /** Each subscriber, and the latest note on the push to it. */
  deliveries: z.array(z.tuple([z.string(), z.string()])).optional(),
  encoding: z.literal("base64").optional(),
  body: z.string(),
});

const line = <Type extends string, Shape extends z.ZodRawShape>(type: Type, shape: Shape) =>
  z.object({ type: z.literal(type), ...shape });

const inPartition = { queue: identifier, partition };
const inGroup = { queue: identifier, group: identifier };

export const lineSchema = z.discriminatedUnion("type", [
  line(FORMAT, {
    version: z.int().min(1).max(FORMAT_VERSION),
    id: identifier,
    startedAt: time,
    pigeonhole: z.string(),
  }),
  line("application", { record: stored<Application>(records.application) }),
  line("key", { record: stored<Key>(records.key) }),
  line("queue", { record: stored<Queue>(records.queue) }),
  // Starts a group's progress afresh. Its entries follow.
  line("group", {
    ...inGroup,
    origin: position,
    cursors: z.array(z.object({ partition, direct: position, deferred: position })),
    figures: z.object({
      acked: count,
      lapsed: count,
      expired: count.optional(),
      debounced: count.optional(),
      cancelled: count.optional(),
      reservations: count.optional(),
      lastPartition: count,
      rate: z.array(z.tuple([time, count]).readonly()).readonly(),
    }),
  }),
  line("entries", { ...inGroup, entries: z.array(stored<Entry>(records.entry)) }),
  line("outcomes", { ...inGroup, outcomes: z.array(stored<Outcome>(records.outcome)) }),
  line("schedules", {
    queue: identifier,
    schedules: z.array(
      z.object({ schedule: stored<Schedule>(records.schedule), template: stored<StoredTemplate>(records.template) }),
    ),
  }),
  line("moves", { queue: identifier, tasks: z.array(stored<MoveTask>(records.moveTask)) }),
  // The next bytes of a blob. Those of one that no `blob` line completes are thrown away.
  line("chunk", { application: records.applicationName, blob: records.blob.shape.id, base64: z.string() }),
  line("blob", { application: records.applicationName, blob: records.blob }),
  // All the messages of a range, in order.
  line("messages", { ...inPartition, after: position, through: position, messages: z.array(message) }),
  line("head", { ...inPartition, last: position, lastDeferred: position, total: count }),
  line("claims", {
    ...inPartition,
    claims: z.array(z.object({ key: z.string(), token: identifier, expiresAt: time, ids: z.array(position).min(1) })),
  }),
  line("end", {}),
]);

export type Line = z.infer<typeof lineSchema>;
export type LineOf<Type extends Line["type"]> = Extract<Line, { type: Type }>;
export type ExportedMessage = z.infer<typeof message>;

/** Writes a line, and resolves when there is room for another. */
export type Emit = (line: Line) => Promise<void>;

export function toExported({ id, ttlSeconds, expiresAt, attributes, body }: Message): ExportedMessage {
  return typeof body === "string"
    ? { id: formatId(id), ttlSeconds, expiresAt, attributes, body }
    : { id: formatId(id), ttlSeconds, expiresAt, attributes, encoding: "base64", body: body.toString("base64") };
}

export function fromExported(partition: number, exported: ExportedMessage): Message {
  const { ttlSeconds, expiresAt, attributes, encoding } = exported;
  const body = encoding ? Buffer.from(exported.body, encoding) : exported.body;
  return { partition, id: parseId(exported.id) as MessageId, body, ttlSeconds, expiresAt, attributes };
}

/** How much has gone by in the lines of an export. */
export class Totals {
  applications = 0;
  keys = 0;
  queues = 0;
  messages = 0;

  add(line: Line): void {
    if (line.type === "application") this.applications++;
    else if (line.type === "key") this.keys++;
    else if (line.type === "queue") this.queues++;
    else if (line.type === "messages") this.messages += line.messages.length;
  }
}
