// Permissions are statements in a queue's `Policy`. They are stored and shown, and give no one any access.

import { isObject } from "../../http/json.ts";
import type { Queue } from "../../model/records.ts";
import { arnOf, type Call, grantOf } from "./call.ts";
import { invalidValue, missing, SqsError } from "./errors.ts";
import { MAX_POLICY_BYTES } from "./limits.ts";
import { policyOf } from "./policies.ts";
import { withAttributes } from "./queue-attributes.ts";

const MAX_ACTIONS = 7;
const SHAREABLE_ACTIONS = [
  "*",
  "ChangeMessageVisibility",
  "DeleteMessage",
  "GetQueueAttributes",
  "GetQueueUrl",
  "ListDeadLetterSourceQueues",
  "PurgeQueue",
  "ReceiveMessage",
  "SendMessage",
];

const hasLabel = (statement: unknown, label: string): boolean => isObject(statement) && statement.Sid === label;
const oneOrAll = (items: string[]): string | string[] => (items.length > 1 ? items : items.join());

async function editStatements(call: Call, queue: Queue, edit: (statements: unknown[]) => unknown[]): Promise<void> {
  const blank = { Version: "2008-10-17", Id: `${arnOf(call, queue.name)}/SQSDefaultPolicy` };
  await call.core.queues.edit(queue, (current) => {
    const policy: Record<string, unknown> = policyOf(current.sqs?.attributes.Policy ?? "") ?? blank;
    const statements = edit([policy.Statement ?? []].flat());
    const Policy = statements.length > 0 ? JSON.stringify({ ...policy, Statement: statements }) : "";
    if (Policy && !policyOf(Policy)) {
      throw new SqsError("OverLimit", `The policy would pass its limit of ${MAX_POLICY_BYTES} bytes.`);
    }
    return withAttributes(call, current, { Policy });
  });
}

export async function addPermission(call: Call): Promise<undefined> {
  const { members } = call;
  const { queue } = await grantOf(call, "manage");
  const [label, accounts, actions] = [
    members.required("Label"),
    members.texts("AWSAccountIds"),
    members.texts("Actions"),
  ];
  if (!/^[\w-]{1,80}$/.test(label)) {
    throw invalidValue(
      "Label",
      label,
      "Can only include alphanumeric characters, hyphens, or underscores. 1 to 80 in length",
    );
  }
  if (actions.length === 0) throw missing("Actions");
  if (accounts.length === 0) throw invalidValue("PrincipalId", "[]", "Unable to verify");
  if (actions.length > MAX_ACTIONS) {
    throw new SqsError("OverLimit", `${actions.length} Actions were found, maximum allowed is ${MAX_ACTIONS}.`);
  }
  const owners = actions.find((action) => !SHAREABLE_ACTIONS.includes(action));
  if (owners !== undefined) {
    throw invalidValue("ActionName", `SQS:${owners}`, "Only the queue owner is allowed to invoke this action");
  }
  const statement = {
    Sid: label,
    Effect: "Allow",
    Principal: { AWS: oneOrAll(accounts.map((account) => `arn:aws:iam::${account}:root`)) },
    Action: oneOrAll(actions.map((action) => `SQS:${action}`)),
    Resource: arnOf(call, queue.name),
  };
  await editStatements(call, queue, (statements) => {
    if (statements.some((other) => hasLabel(other, label))) throw invalidValue("Label", label, "Already exists");
    return [...statements, statement];
  });
}

export async function removePermission(call: Call): Promise<undefined> {
  const { queue } = await grantOf(call, "manage");
  const label = call.members.required("Label");
  await editStatements(call, queue, (statements) => {
    const kept = statements.filter((statement) => !hasLabel(statement, label));
    if (kept.length === statements.length) throw invalidValue("Label", label, "can't find label");
    return kept;
  });
}
