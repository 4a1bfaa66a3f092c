import { withoutDedupeKeys } from "../../core/post/dedupe.ts";
import { requireRight, rightsOn } from "../../core/tenants/rights.ts";
import { defaultGroupOf } from "../../core/work/group-rules.ts";
import type { Queue } from "../../model/records.ts";
import { type Call, grantOf, isFifo, urlOf } from "./call.ts";
import { invalid, missing, noSuchQueue, SqsError } from "./errors.ts";
import { mapOf } from "./members.ts";
import { checkRedriveTarget } from "./policies.ts";
import {
  type Attributes,
  attributesOf,
  COUNTS,
  checkAttributeNames,
  givenAttributes,
  INITIAL_ATTRIBUTES,
  sqsSettingsOf,
  withAttributes,
} from "./queue-attributes.ts";
import { givenTags, type Tags, withTags } from "./tags.ts";

/** A standard queue's groups take turns, with no order among their messages. This is as many as SQS has in flight. */
const FAIR_RESERVED_PER_KEY = 120_000;
const PURGE_INTERVAL_SECONDS = 60;

function checkName({ members }: Call, name: string): void {
  const asksForFifo = members
    .textMap("Attributes")
    .some(([key, value]) => key === "FifoQueue" && /^true$/i.test(value));
  if (asksForFifo && !/^[\w-]{1,75}\.fifo$/.test(name)) {
    throw invalid(
      "The name of a FIFO queue can only include alphanumeric characters, hyphens, or underscores, must end with " +
        ".fifo suffix and be 1 to 80 in length.",
    );
  }
  if (!asksForFifo && !/^[\w-]{1,80}$/.test(name)) {
    throw invalid("Can only include alphanumeric characters, hyphens, or underscores. 1 to 80 in length");
  }
}

/** Creating a queue again is no error, so long as it would change nothing. */
function requireAlike(call: Call, queue: Queue, attributes: Attributes, tags: Tags): void {
  const exists = (difference: string): Error =>
    new SqsError("QueueNameExists", `A queue already exists with the same name and ${difference}`);
  const [current, asked] = [attributesOf(call, queue), attributesOf(call, withAttributes(call, queue, attributes))];
  const differing = Object.keys(attributes).find((name) => current[name] !== asked[name]);
  if (differing) throw exists(`a different value for attribute ${differing}`);
  if (tags.some(([key, value]) => queue.sqs?.tags[key] !== value)) throw exists("different tags");
}

/** So that a move task can be started before the first letter has arrived. */
async function markDeadLetterQueue({ core }: Call, queue: Queue, { RedrivePolicy }: Attributes): Promise<void> {
  if (RedrivePolicy && queue.deadLetterQueue) await core.deadLetters.targetFor(queue, queue.deadLetterQueue);
}

export async function createQueue(call: Call): Promise<object> {
  const { core, members, credentials, application } = call;
  const name = members.text("QueueName");
  if (name === undefined) throw missing("QueueName");
  checkName(call, name);
  await core.access.toApplication(credentials, application, "manage", name);
  const attributes = givenAttributes(call, { name });
  const tags = [...givenTags(call, "tags"), ...givenTags(call, "Tags")];
  await checkRedriveTarget(call, name, attributes.RedrivePolicy);

  const { queue } = await core.queues.upsert(application, name, (current, existed) => {
    if (existed) {
      requireAlike(call, current, attributes, tags);
      return current;
    }
    const blank = isFifo(current) ? current : { ...current, maxReservedPerKey: FAIR_RESERVED_PER_KEY };
    return withTags(withAttributes(call, blank, { ...INITIAL_ATTRIBUTES, ...attributes }), tags);
  });
  await markDeadLetterQueue(call, queue, attributes);
  return { QueueUrl: urlOf(call, name) };
}

/** Any right on the queue will do, since most clients ask this before all else. */
export async function getQueueUrl(call: Call): Promise<object> {
  const { core, ctx, members, application } = call;
  const name = members.required("QueueName");
  if ((members.text("QueueOwnerAWSAccountId") || application) !== application) throw noSuchQueue();
  const queue = await core.queues.get(application, name);
  if (rightsOn(ctx.state.caller, queue).length === 0) requireRight(ctx.state.caller, queue, "manage or consume");
  return { QueueUrl: urlOf(call, name) };
}

export async function getQueueAttributes(call: Call): Promise<object> {
  const { queue } = await grantOf(call, "manage or consume");
  const names = call.members.texts("AttributeNames");
  checkAttributeNames(names);
  const isAsked = ([name]: [string, unknown]): boolean => names.includes(name) || names.includes("All");
  const shown = Object.entries(attributesOf(call, queue)).filter(isAsked);
  const counts = Object.entries(COUNTS).filter(isAsked);
  if (counts.length > 0) {
    const stats = await call.core.inspection.groupStats(defaultGroupOf(queue));
    for (const [name, state] of counts) shown.push([name, String(stats[state])]);
  }
  return { Attributes: mapOf(shown.filter(([, value]) => value !== undefined)) };
}

export async function setQueueAttributes(call: Call): Promise<undefined> {
  const { queue } = await grantOf(call, "manage");
  const attributes = givenAttributes(call, queue);
  if (Object.keys(attributes).length === 0) throw missing("Attribute.Name");
  await checkRedriveTarget(call, queue.name, attributes.RedrivePolicy);
  const changed = await call.core.queues.edit(queue, (current) => withAttributes(call, current, attributes));
  await markDeadLetterQueue(call, changed, attributes);
}

export async function purgeQueue(call: Call): Promise<undefined> {
  const { edits, queues, clock } = call.core;
  const { queue } = await grantOf(call, "manage");
  const purgedAt = clock.now();
  if (purgedAt < (queue.sqs?.purgedAt ?? 0) + PURGE_INTERVAL_SECONDS * 1000) {
    throw new SqsError(
      "PurgeQueueInProgress",
      `Only one PurgeQueue operation on ${queue.name} is allowed every ${PURGE_INTERVAL_SECONDS} seconds.`,
    );
  }
  await edits.purge(queue);
  // Afterwards, so that a purge which failed can be tried again, and no id is remembered of a message that it took.
  await queues.edit(queue, (current) => ({
    ...withoutDedupeKeys(current),
    sqs: { ...sqsSettingsOf(current), purgedAt },
  }));
}

export async function deleteQueue(call: Call): Promise<undefined> {
  await call.core.queues.delete((await grantOf(call, "manage")).queue);
}
