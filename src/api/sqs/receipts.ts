// What can be done with a receipt handle. On a standard queue it outlasts its timeout, and on a FIFO queue it does not.

import { defaultGroupOf } from "../../core/work/group-rules.ts";
import type { Reservation } from "../../core/work/ledger/entry.ts";
import type { Hiding, Verdict } from "../../core/work/visibility.ts";
import type { Queue } from "../../model/records.ts";
import { itemAt } from "../../support/collections.ts";
import { entriesOf, type Operation, runBatch, runOne } from "./batches.ts";
import { type Call, grantOf, isFifo } from "./call.ts";
import { invalidValue, missing, type SqsError } from "./errors.ts";
import { reservationOf } from "./identifiers.ts";
import { MAX_VISIBILITY_SECONDS } from "./limits.ts";
import type { Members } from "./members.ts";

type Receipt = Reservation & { handle: string };

function receiptIn(queue: Queue, entry: Members): Receipt {
  const handle = entry.required("ReceiptHandle");
  return { ...reservationOf(queue, handle), handle };
}

/** On a standard queue a handle that was superseded is no error, although it has no effect. */
function answerTo(queue: Queue, { handle }: Receipt, verdict: Verdict): object | SqsError {
  const isExpired = verdict === "lapsed" || (verdict === "superseded" && isFifo(queue));
  return isExpired ? invalidValue("ReceiptHandle", handle, "The receipt handle has expired") : {};
}

const deleting = ({ core }: Call, queue: Queue): Operation<Receipt> => ({
  read: (entry) => receiptIn(queue, entry),
  async apply(receipts) {
    const verdicts = await core.visibility.finish(defaultGroupOf(queue), receipts, { allowsLate: !isFifo(queue) });
    return verdicts.map((verdict, index) => answerTo(queue, itemAt(receipts, index), verdict));
  },
});

const hiding = ({ core }: Call, queue: Queue): Operation<Receipt & Hiding> => ({
  read(entry) {
    const receipt = receiptIn(queue, entry);
    const seconds = entry.integer("VisibilityTimeout", 0, MAX_VISIBILITY_SECONDS);
    if (seconds === undefined) throw missing("VisibilityTimeout");
    return { ...receipt, seconds };
  },
  async apply(receipts) {
    const verdicts = await core.visibility.hide(defaultGroupOf(queue), receipts, { allowsLate: !isFifo(queue) });
    return verdicts.map((verdict, index) => {
      const receipt = itemAt(receipts, index);
      if (verdict !== "gone") return answerTo(queue, receipt, verdict);
      const reason = "Message does not exist or is not available for visibility timeout change";
      return invalidValue("ReceiptHandle", receipt.handle, reason);
    });
  },
});

const queueOf = async (call: Call): Promise<Queue> => (await grantOf(call, "consume")).queue;

export async function deleteMessage(call: Call): Promise<undefined> {
  await runOne(call, deleting(call, await queueOf(call)));
}

export async function deleteMessageBatch(call: Call): Promise<object> {
  const queue = await queueOf(call);
  return runBatch(entriesOf(call, "DeleteMessageBatch"), deleting(call, queue));
}

export async function changeMessageVisibility(call: Call): Promise<undefined> {
  await runOne(call, hiding(call, await queueOf(call)));
}

export async function changeMessageVisibilityBatch(call: Call): Promise<object> {
  const queue = await queueOf(call);
  return runBatch(entriesOf(call, "ChangeMessageVisibilityBatch"), hiding(call, queue));
}
