import { DEFAULT_GROUP } from "../../core/work/group-rules.ts";
import { parseReservation, type Reservation } from "../../core/work/ledger/entry.ts";
import { formatId, type MessageId, microsecondsOf } from "../../model/ids.ts";
import type { Queue } from "../../model/records.ts";
import { echo, invalidValue, SqsError } from "./errors.ts";
import type { Members } from "./members.ts";

/** The same UUID that /v1 shows, which it also takes with these dashes. */
export function messageIdOf(id: MessageId): string {
  const hex = formatId(id);
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${hex.slice(20)}`;
}

/** A group's messages share a partition, whose ids are at least a microsecond apart. */
export const sequenceNumberOf = (id: MessageId): string => String(microsecondsOf(id));

/** A handle names its queue, so that one which is sent to another is refused, and not taken for a repeated delete. */
const markOf = ({ id, firstId = id }: Queue): string => `${firstId.slice(0, 8)}-`;

export const receiptHandleOf = (queue: Queue, reservationId: string): string => markOf(queue) + reservationId;

export function reservationOf(queue: Queue, handle: string): Reservation {
  const mark = markOf(queue);
  const reservation = handle.startsWith(mark) ? parseReservation(handle.slice(mark.length)) : undefined;
  if (reservation?.groupId === DEFAULT_GROUP.id) return reservation;
  throw new SqsError(
    "ReceiptHandleIsInvalid",
    `The input receipt handle "${echo(handle)}" is not a valid receipt handle.`,
  );
}

/** An id that the caller chose: of a group, for deduplication, or of a receive. */
export function tokenIn(members: Members, name: string): string | undefined {
  const token = members.text(name);
  if (token === undefined || /^[!-~]{1,128}$/.test(token)) return token;
  throw invalidValue(
    name,
    token,
    `${name} can only include alphanumeric and punctuation characters. 1 to 128 in length`,
  );
}
