import type { Queue } from "../../model/records.ts";
import { type Call, grantOf } from "./call.ts";
import { invalid, missing } from "./errors.ts";
import { isCarriable, mapOf } from "./members.ts";
import { sqsSettingsOf } from "./queue-attributes.ts";

export type Tags = [key: string, value: string][];

const MAX_TAGS = 50;

const isWithin = (text: string, most: number): boolean =>
  text.length <= 2 * most && [...text].length <= most && isCarriable(text);

function checkKey(key: string): void {
  if (key === "" || !isWithin(key, 128)) throw invalid("Tag keys must be between 1 and 128 characters in length.");
}

export function givenTags({ members }: Call, name: string): Tags {
  const tags = members.textMap(name);
  for (const [key, value] of tags) {
    checkKey(key);
    if (!isWithin(value, 256)) throw invalid("Tag values must be between 0 and 256 characters in length.");
  }
  return tags;
}

const tagsOf = (queue: Queue): Tags => Object.entries(sqsSettingsOf(queue).tags);

function withOnlyTags(queue: Queue, entries: Tags): Queue {
  const tags = Object.fromEntries(entries);
  if (Object.keys(tags).length > MAX_TAGS) throw invalid(`Too many tags added for queue ${queue.name}.`);
  return { ...queue, sqs: { ...sqsSettingsOf(queue), tags } };
}

export const withTags = (queue: Queue, tags: Tags): Queue => withOnlyTags(queue, [...tagsOf(queue), ...tags]);

export async function tagQueue(call: Call): Promise<undefined> {
  const { queue } = await grantOf(call, "manage");
  const tags = givenTags(call, "Tags");
  if (tags.length === 0) throw missing("Tags");
  await call.core.queues.edit(queue, (current) => withTags(current, tags));
}

export async function untagQueue(call: Call): Promise<undefined> {
  const { queue } = await grantOf(call, "manage");
  const keys = call.members.texts("TagKeys");
  for (const key of keys.length > 0 ? keys : [""]) checkKey(key);
  const isKept = ([key]: Tags[number]): boolean => !keys.includes(key);
  await call.core.queues.edit(queue, (current) => withOnlyTags(current, tagsOf(current).filter(isKept)));
}

export async function listQueueTags(call: Call): Promise<object> {
  return { Tags: mapOf(tagsOf((await grantOf(call, "manage or consume")).queue)) };
}
