// The attributes whose values are JSON.

import { requireReach } from "../../core/tenants/rights.ts";
import { parseJsonObject } from "../../http/json.ts";
import { DEFAULT_MAX_RESERVATIONS, MAX_RESERVATIONS } from "../../model/limits.ts";
import type { Queue, QueueSettings } from "../../model/records.ts";
import { arnOf, type Call, isArn, isFifo, nameInArn } from "./call.ts";
import { invalidValue } from "./errors.ts";
import { MAX_POLICY_BYTES } from "./limits.ts";

const MAX_ALLOWED_SOURCES = 10;

/** Undefined unless it is a JSON object, of a size that a queue's record can hold. */
export function policyOf(text: string): Record<string, unknown> | undefined {
  try {
    return Buffer.byteLength(text) <= MAX_POLICY_BYTES ? parseJsonObject(text) : undefined;
  } catch {
    return undefined;
  }
}

interface AllowPolicy {
  redrivePermission: "allowAll" | "denyAll" | "byQueue";
  sourceQueueArns?: string[];
}

/** Returns a `RedriveAllowPolicy` as it is stored. */
export function checkAllowPolicy(text: string): string {
  const refusal = (reason: string): Error => invalidValue("RedriveAllowPolicy", text, reason);
  const { redrivePermission, sourceQueueArns: arns } = policyOf(text) ?? {};
  if (redrivePermission === "allowAll" || redrivePermission === "denyAll") {
    if (arns !== undefined) throw refusal("sourceQueueArns can be given only when redrivePermission is byQueue");
  } else if (redrivePermission !== "byQueue") {
    throw refusal("redrivePermission must be one of allowAll, denyAll and byQueue");
  } else if (
    !Array.isArray(arns) ||
    arns.length === 0 ||
    arns.length > MAX_ALLOWED_SOURCES ||
    !arns.every((arn) => typeof arn === "string" && isArn(arn))
  ) {
    throw refusal(`sourceQueueArns must be a list of 1 to ${MAX_ALLOWED_SOURCES} ARNs of queues`);
  }
  return JSON.stringify({ redrivePermission, sourceQueueArns: arns });
}

function allowsSource(call: Call, { sqs }: Queue, source: string): boolean {
  const text = sqs?.attributes.RedriveAllowPolicy;
  if (text === undefined) return true;
  const { redrivePermission, sourceQueueArns = [] } = JSON.parse(text) as AllowPolicy;
  return redrivePermission === "allowAll" || sourceQueueArns.some((arn) => nameInArn(call, arn) === source);
}

type RedriveSettings = Pick<QueueSettings, "deadLetterQueue" | "maxReservations">;

export function redrivePolicyOf(call: Call, settings: RedriveSettings): string | undefined {
  const { deadLetterQueue, maxReservations: maxReceiveCount = DEFAULT_MAX_RESERVATIONS } = settings;
  return deadLetterQueue && JSON.stringify({ deadLetterTargetArn: arnOf(call, deadLetterQueue), maxReceiveCount });
}

/** The settings that a `RedrivePolicy` stands for. Undefined if it is empty. */
export function redriveSettingsOf(
  call: Call,
  text: string,
): (RedriveSettings & { deadLetterQueue: string }) | undefined {
  const refusal = (reason: string): Error => invalidValue("RedrivePolicy", text, reason);
  const policy = text === "" ? {} : policyOf(text);
  if (!policy) throw refusal("Redrive policy is not a valid JSON map");
  if (Object.keys(policy).length === 0) return undefined;
  const absent = ["maxReceiveCount", "deadLetterTargetArn"].find((name) => policy[name] === undefined);
  if (absent) throw refusal(`Redrive policy does not contain mandatory attribute: ${absent}`);

  const { deadLetterTargetArn: arn, maxReceiveCount } = policy;
  const count = typeof maxReceiveCount === "string" ? maxReceiveCount : JSON.stringify(maxReceiveCount);
  if (!/^[1-9]\d{0,3}$/.test(count) || Number(count) > MAX_RESERVATIONS) {
    throw refusal(
      `Invalid value for maxReceiveCount: ${count.slice(0, 32)}, valid values are from 1 to ${MAX_RESERVATIONS} both inclusive`,
    );
  }
  if (typeof arn !== "string" || !isArn(arn)) throw refusal("Invalid value for deadLetterTargetArn");
  const deadLetterQueue = nameInArn(call, arn);
  if (deadLetterQueue === undefined) throw refusal("Dead-letter target owner should be same as the source");
  return { deadLetterQueue, maxReservations: Number(count) };
}

/** Refuses a `RedrivePolicy` whose target may not take the letters of a queue, which need not exist yet. */
export async function checkRedriveTarget(call: Call, name: string, text = ""): Promise<void> {
  const { core, ctx, application } = call;
  const settings = redriveSettingsOf(call, text);
  if (!settings) return;
  requireReach(ctx.state.caller, { application, name }, { settings });
  const target = await core.queues.find(application, settings.deadLetterQueue);
  const refusal = (reason: string): Error => invalidValue("RedrivePolicy", text, reason);
  if (!target) throw refusal("Dead letter target does not exist");
  if (isFifo(target) !== isFifo({ name })) throw refusal("Dead-letter queue must be same type of queue as the source");
  if (target.type === "public") throw refusal("A dead-letter queue cannot be public");
  if (!allowsSource(call, target, name)) throw refusal("The dead-letter queue's RedriveAllowPolicy does not allow it");
}
