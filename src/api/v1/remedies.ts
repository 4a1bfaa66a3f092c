// What a caller can do about a 4xx. It stands beside `error_msg`, whose texts Queuey's clients match.

import type { AppContext } from "../../http/context.ts";
import { MAKE_A_KEY, type Remedies, remedyIn } from "../../http/remedies.ts";
import { type Failure, isAnonymous } from "../../model/errors.ts";
import { DURATION_FORMS } from "../../support/units.ts";

const SEND_A_KEY = 'Send the header "Authorization: Application KEY"';

const REMEDIES: Remedies = {
  invalid: {
    InvalidMessageID:
      "Give ids as PARTITION:ID, joined by commas, where ID is the 32 hex digits that a post answers with. " +
      "To read without ids, GET /v1/{app}/{queue}",
    TooManySchedules: "Delete a schedule, use another queue, or let one schedule's job enqueue the others",
    InvalidUpdate: "Leave this change out, or make a new queue with the settings that you want",
    messages: "Split the batch into smaller ones",
    cursor: "Pass a cursor from an ascending read of this queue, unchanged, or leave it out and give since",
    otherwise: "Correct each field that error_msg names, and send the request again. /openapi.json describes them all",
  },
  "too-large": {
    otherwise:
      "Send less at once, or post one large body to /v1/{app}/{queue}/messages, which makes a blob of it. " +
      "`pigeonhole serve --help` shows the limits that an operator can raise",
  },
  unauthenticated: {
    otherwise: `Get a new token from POST /auth/v1/{app}/tokens, or from its issuer. If this is a key: ${SEND_A_KEY}`,
  },
  "not-found": {
    InvalidApplication: "Check the name after /v1/. On the server, `pigeonhole apps list` shows the applications",
    InvalidQueueName:
      "Check the name against GET /v1/{app}. To make the queue, POST its queue_name there, or post with ?create=true",
    InvalidGroupName: "Check the name against GET /v1/{app}/{queue}/groups, or make the group with a PUT",
    InvalidScheduleName: "Check the name against GET /v1/{app}/{queue}/schedules, or make the schedule with a PUT",
    InvalidSubscriberName: "Check the name against GET /v1/{app}/{queue}/subscribers, or add the subscriber with a PUT",
    InvalidMessageID: "Give the id as PARTITION:ID. If that is right, the message has expired or was deleted",
    otherwise: "Check the method and the path against /openapi.json. A queue is at /v1/{app}/{queue}",
  },
};

const DURATION_FIELD = /^(\d+\.)?(\w+_)?(ttl|delay|timeout|wait|older_than|every|keep_result)$/;
const OUR_SCHEME = /(^|;)\s*(application|bearer|browserid)(\s|$)/i;

/** For a caller whom we could not identify. It never repeats the header, which may be a key. */
function remedyForStranger(ctx: AppContext): string | undefined {
  const header = ctx.get("authorization");
  if (OUR_SCHEME.test(header)) return undefined;
  if (ctx.query.access_token) {
    return `access_token takes the whole of a key made with --rights post or, in a GET, a token. Otherwise: ${SEND_A_KEY}`;
  }
  if (header === "") return `${SEND_A_KEY}, or a token as "Authorization: Bearer TOKEN". ${MAKE_A_KEY}`;
  return `The Authorization header was not read, because it does not start with Application or Bearer. ${SEND_A_KEY}`;
}

/** An event of someone else's may well have a list named `messages`. */
const isNoBatch = ({ kind, faults }: Failure): boolean =>
  kind === "invalid" && ("0" in faults || faults["0.body"] === "Required");

/** Undefined for a failure that is the server's own. */
export function remedyFor(failure: Failure, ctx: AppContext): string | undefined {
  const remedy = (isAnonymous(failure) && remedyForStranger(ctx)) || remedyIn(REMEDIES, failure);
  if (isNoBatch(failure)) return `${remedy}. If this is no batch, post it whole to /v1/{app}/{queue}/messages`;
  const isOfDuration =
    failure.kind === "invalid" && Object.keys(failure.faults).some((key) => DURATION_FIELD.test(key));
  return isOfDuration ? `${remedy}. A duration is ${DURATION_FORMS}` : remedy;
}
