// A queue's attributes. Those that core has a setting for are that setting, so every dialect sees a change to them.

import { withSettings } from "../../core/queues.ts";
import { DEFAULT_TIMEOUT_SECONDS, DEFAULT_TTL_SECONDS } from "../../model/limits.ts";
import type { Changes, Queue, QueueSettings, SqsSettings } from "../../model/records.ts";
import { arnOf, type Call, isFifo } from "./call.ts";
import { echo, SqsError } from "./errors.ts";
import { MAX_DELAY_SECONDS, MAX_MESSAGE_BYTES, MAX_VISIBILITY_SECONDS, MAX_WAIT_SECONDS } from "./limits.ts";
import { isCarriable } from "./members.ts";
import { checkAllowPolicy, policyOf, redrivePolicyOf, redriveSettingsOf } from "./policies.ts";

/** Checked values, by name. An empty one clears its attribute. */
export type Attributes = Partial<Record<string, string>>;

const DEFAULTS = {
  DelaySeconds: "0",
  MaximumMessageSize: String(MAX_MESSAGE_BYTES),
  ReceiveMessageWaitTimeSeconds: "0",
  SqsManagedSseEnabled: "true",
};

const FIFO_DEFAULTS = {
  FifoQueue: "true",
  ContentBasedDeduplication: "false",
  DeduplicationScope: "queue",
  FifoThroughputLimit: "perQueue",
};

/** Core's own defaults for these differ, so a queue that SQS makes is given them. */
export const INITIAL_ATTRIBUTES: Attributes = { VisibilityTimeout: "30", MessageRetentionPeriod: "345600" };

/** Each gives a value as it is stored, or undefined if it is not valid. */
type Check = (text: string) => string | undefined;

const between =
  (min: number, max: number): Check =>
  (text) =>
    /^\d{1,10}$/.test(text) && Number(text) >= min && Number(text) <= max ? String(Number(text)) : undefined;

const oneOf =
  (...choices: string[]): Check =>
  (text) =>
    choices.find((choice) => choice.toLowerCase() === text.toLowerCase());

const orEmpty =
  (check: Check): Check =>
  (text) =>
    text === "" ? text : check(text);

const CHECKS = new Map<string, Check>([
  ["VisibilityTimeout", between(0, MAX_VISIBILITY_SECONDS)],
  ["MessageRetentionPeriod", between(1, 14 * 86_400)],
  ["DelaySeconds", between(0, MAX_DELAY_SECONDS)],
  ["MaximumMessageSize", between(1024, MAX_MESSAGE_BYTES)],
  ["ReceiveMessageWaitTimeSeconds", between(0, MAX_WAIT_SECONDS)],
  ["Policy", orEmpty((text) => policyOf(text) && JSON.stringify(policyOf(text)))],
  ["RedrivePolicy", (text) => text],
  ["RedriveAllowPolicy", orEmpty(checkAllowPolicy)],
  ["SqsManagedSseEnabled", oneOf("true", "false")],
  ["KmsMasterKeyId", (text) => (text.length <= 2048 && isCarriable(text) ? text : undefined)],
  ["KmsDataKeyReusePeriodSeconds", between(60, 86_400)],
  ["FifoQueue", oneOf("true", "false")],
  ["ContentBasedDeduplication", oneOf("true", "false")],
  ["DeduplicationScope", oneOf("queue", "messageGroup")],
  ["FifoThroughputLimit", oneOf("perQueue", "perMessageGroupId")],
]);

export const COUNTS = {
  ApproximateNumberOfMessages: "ready",
  ApproximateNumberOfMessagesNotVisible: "reserved",
  ApproximateNumberOfMessagesDelayed: "delayed",
} as const;

const READ_ONLY = ["All", "QueueArn", "CreatedTimestamp", "LastModifiedTimestamp", ...Object.keys(COUNTS)];

const unknown = (name: string): SqsError => new SqsError("InvalidAttributeName", `Unknown Attribute ${echo(name)}.`);

const badValue = (name: string, reason = ""): SqsError =>
  new SqsError("InvalidAttributeValue", `Invalid value for the parameter ${name}.${reason && ` Reason: ${reason}.`}`);

export function checkAttributeNames(names: readonly string[]): void {
  for (const name of names) if (!CHECKS.has(name) && !READ_ONLY.includes(name)) throw unknown(name);
}

/** The attributes that a call sets on the queue of this name. */
export function givenAttributes({ members }: Call, queue: Pick<Queue, "name">): Attributes {
  const checked = members.textMap("Attributes").map(([given, text]) => {
    const name = given.trim();
    const check = CHECKS.get(name);
    if (!check) throw unknown(name);
    if (name in FIFO_DEFAULTS && !isFifo(queue)) {
      if (name === "FifoQueue" || name === "ContentBasedDeduplication") throw unknown(name);
      throw new SqsError("InvalidAttributeName", `You can specify the ${name} only when FifoQueue is set to true.`);
    }
    const value = check(text);
    if (value === undefined) throw badValue(name);
    return [name, value];
  });
  const attributes: Attributes = Object.fromEntries(checked);
  if (attributes.FifoQueue === "false") throw badValue("FifoQueue", "Modifying queue type is not supported");
  if (attributes.KmsMasterKeyId && attributes.SqsManagedSseEnabled === "true") {
    throw new SqsError(
      "InvalidAttributeName",
      "You can use one type of server-side encryption (SSE) at one time. You can either enable KMS SSE or SQS SSE.",
    );
  }
  return attributes;
}

export const sqsSettingsOf = ({ sqs, createdAt }: Queue): SqsSettings =>
  sqs ?? { attributes: {}, tags: {}, modifiedAt: createdAt };

/** One of those that only this dialect acts on. */
export function attributeOf({ sqs }: Queue, name: keyof typeof DEFAULTS | keyof typeof FIFO_DEFAULTS): string {
  return sqs?.attributes[name] ?? ALL_DEFAULTS[name];
}

const ALL_DEFAULTS = { ...DEFAULTS, ...FIFO_DEFAULTS };

/** Core has no timeout of 0, which would be of no use to its own workers. So that value alone is kept here. */
export const visibilityTimeoutOf = ({ messageTimeoutSeconds, sqs }: Queue): number =>
  messageTimeoutSeconds ?? Number(sqs?.attributes.VisibilityTimeout ?? DEFAULT_TIMEOUT_SECONDS);

const inSeconds = (time: number): string => String(Math.floor(time / 1000));

/** All that a queue has, but for its counts. */
export function attributesOf(call: Call, queue: Queue): Attributes {
  const { attributes, modifiedAt } = sqsSettingsOf(queue);
  return {
    QueueArn: arnOf(call, queue.name),
    CreatedTimestamp: inSeconds(queue.createdAt),
    LastModifiedTimestamp: inSeconds(modifiedAt),
    ...(isFifo(queue) ? ALL_DEFAULTS : DEFAULTS),
    ...attributes,
    VisibilityTimeout: String(visibilityTimeoutOf(queue)),
    MessageRetentionPeriod: String(queue.messageTtlSeconds ?? DEFAULT_TTL_SECONDS),
    RedrivePolicy: redrivePolicyOf(call, queue) ?? attributes.RedrivePolicy,
    KmsDataKeyReusePeriodSeconds: attributes.KmsMasterKeyId && (attributes.KmsDataKeyReusePeriodSeconds ?? "300"),
  };
}

export function withAttributes(call: Call, queue: Queue, given: Attributes): Queue {
  const { VisibilityTimeout, MessageRetentionPeriod, RedrivePolicy, ...others } = given;
  const sqs = sqsSettingsOf(queue);
  const kept: Attributes = { ...sqs.attributes, ...others };
  const settings: Changes<QueueSettings> = {};
  if (VisibilityTimeout) {
    settings.messageTimeoutSeconds = Number(VisibilityTimeout) || null;
    kept.VisibilityTimeout = VisibilityTimeout === "0" ? VisibilityTimeout : "";
  }
  if (MessageRetentionPeriod) settings.messageTtlSeconds = Number(MessageRetentionPeriod);
  if (RedrivePolicy !== undefined) {
    const redrive = redriveSettingsOf(call, RedrivePolicy);
    // AWS lets a queue be its own dead-letter queue. Its messages then stay where they are, as they do with none.
    const isOwn = redrive?.deadLetterQueue === queue.name;
    Object.assign(settings, redrive && !isOwn ? redrive : { deadLetterQueue: null, maxReservations: null });
    kept.RedrivePolicy = redrive && isOwn ? redrivePolicyOf(call, redrive) : "";
  }
  if (given.KmsMasterKeyId) kept.SqsManagedSseEnabled = "false";
  if (given.SqsManagedSseEnabled === "true") kept.KmsMasterKeyId = "";
  if (kept.FifoThroughputLimit === "perMessageGroupId" && kept.DeduplicationScope !== "messageGroup") {
    throw badValue(
      "FifoThroughputLimit",
      "To set it to perMessageGroupId, the DeduplicationScope must be messageGroup",
    );
  }
  const attributes = Object.fromEntries(
    Object.entries(kept).flatMap(([name, value]) => (value ? [[name, value]] : [])),
  );
  return { ...withSettings(queue, settings), sqs: { ...sqs, attributes, modifiedAt: call.core.clock.now() } };
}
