// A message's canonical JSON: what /v1 shows, and what the stores keep. Stored copies are served as they are, so a
// field's name and form are part of the data format. Joining it by hand is about twice as fast as building an object.

import { rememberingLast } from "../support/memo.ts";
import { formatId, type MessageId, timestampOf } from "./ids.ts";
import { type Attributes, type Body, type Draft, keptSecondsOf, type Message, ownLimitOf } from "./message.ts";

/** Further fields of an object, each with the comma that goes before it. */
export type MoreFields = string;

export function moreFields(fields: object): MoreFields {
  const json = JSON.stringify(fields);
  return json === "{}" ? "" : `,${json.slice(1, -1)}`;
}

const bodyJson = (body: Body): string =>
  typeof body === "string" ? JSON.stringify(body) : `"${body.toString("base64")}","encoding":"base64"`;

const attributeFields = rememberingLast(
  ({
    contentType,
    metadata,
    traceparent,
    tracestate,
    availableAt,
    workKey,
    debounce,
    maxReservations,
    keepResultSeconds,
    deadLetter,
    schedule,
  }: Attributes): MoreFields =>
    moreFields({
      content_type: contentType,
      metadata,
      traceparent,
      tracestate,
      available_at: availableAt ? availableAt / 1000 : undefined,
      work_key: workKey,
      debounce_key: debounce?.key,
      max_reservations: ownLimitOf({ maxReservations, deadLetter }),
      keep_result: keptSecondsOf({ keepResultSeconds, deadLetter }),
      schedule: schedule && {
        name: schedule.name,
        due_at: schedule.dueAt / 1000,
        missed_since: schedule.missedSince && schedule.missedSince / 1000,
      },
      dead_letter: deadLetter && {
        queue: deadLetter.queue,
        group: deadLetter.group,
        message_id: formatId(deadLetter.messageId),
        partition: deadLetter.partition,
        reserved_count: deadLetter.reservedCount,
        error: deadLetter.error ?? null,
        failed_at: deadLetter.failedAt / 1000,
      },
    }),
);

/** How a message's JSON begins. It is ASCII, and all that depends on the id. */
export const startOfJson = (id: MessageId): string =>
  `{"message_id":"${formatId(id)}","timestamp":"${timestampOf(id)}",`;

/** What comes between the start and the body's value. */
export const BODY_FIELD = '"body":';

/** All that follows the body's value. */
export const endOfJson = ({ partition, attributes }: Draft, more: MoreFields = ""): string =>
  `,"partition":${partition}${attributes ? attributeFields(attributes) : ""}${more}}`;

const contentJson = ({ body, attributes }: Message): string =>
  attributes?.blob ? `"blob":${JSON.stringify(attributes.blob)}` : BODY_FIELD + bodyJson(body);

export const messageJson = (message: Message, more?: MoreFields): string =>
  startOfJson(message.id) + contentJson(message) + endOfJson(message, more);
