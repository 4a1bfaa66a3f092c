// What a caller can do about a 4xx, as far as that is the same in every dialect.

import type { Failure, FailureKind } from "../model/errors.ts";

/** By kind of failure, and then by the fault's key. `otherwise` serves the rest of that kind. */
export type Remedies = Partial<Record<FailureKind, Record<string, string>>>;

export const MAKE_A_KEY =
  "A lost key cannot be shown again, but `pigeonhole keys create APP` on the server makes another";

const COMMON: Remedies = {
  invalid: {
    InvalidParameter: "Correct the request as the text says, and send it again. JSON must be in UTF-8",
    "Content-Encoding": "Compress the whole body as that header says, or leave the header out",
  },
  unauthenticated: {
    InvalidApplicationKey: `Check that the key is whole, is for this server, and was not revoked. ${MAKE_A_KEY}`,
  },
  denied: {
    TooManyQueues: "Delete a queue, or run `pigeonhole apps limit APP --max-queues N` on the server",
    otherwise:
      "Use a key of the application in the path, with the right that this route needs. If the queue has principles, " +
      "only they read and consume, so its owner must list itself among them as app:NAME",
  },
  "too-slow": { otherwise: "Send the request again, in smaller parts if the connection is slow" },
  "too-large": {
    otherwise: "Send less at once. `pigeonhole serve --help` shows the limits that an operator can raise",
  },
  "out-of-range": { otherwise: "Ask for a range that starts within the body. The first byte is 0" },
  unsupported: {
    otherwise: "Compress the body once with one of those, or leave Content-Encoding out to send it as it is",
  },
  throttled: {
    QueueFull: "Let workers catch up, delete messages or raise the queue's max_size, and then post again",
    StorageFull:
      "Delete or purge messages, or let them expire, and then post again. On the server, `pigeonhole apps usage APP` " +
      "shows the largest queues, and `pigeonhole apps limit APP --max-stored-bytes SIZE` raises the limit",
    otherwise: "Wait for the seconds in Retry-After, and send the request again. If this lasts, ask for a higher limit",
  },
};

/** Undefined for a failure that is the server's own. */
export function remedyIn(dialect: Remedies, { kind, faults, remedy }: Failure): string | undefined {
  const remedies = { ...COMMON[kind], ...dialect[kind] };
  return remedy ?? remedies[Object.keys(faults).find((key) => Object.hasOwn(remedies, key)) ?? "otherwise"];
}
