import { DEFAULT_MAX_RESERVATIONS, DEFAULT_MAX_RESERVED_PER_KEY, DEFAULT_TIMEOUT_SECONDS } from "../../model/limits.ts";
import { type Attributes, keptSecondsOf } from "../../model/message.ts";
import type { Group, Queue } from "../../model/records.ts";
import { MOVES_LEDGER, SCHEDULES_LEDGER } from "../../store/store.ts";

export const DEFAULT_GROUP: Group = { id: "default", name: "default" };

/** The ledger through which servers share out a queue's `max_size`. No group has this id. */
export const ADMISSIONS_LEDGER = "admissions";

/** The ledger that says how far an `until_done` queue has been swept. No group has this id. */
export const RETENTION_LEDGER = "retention";
/** How often such a queue is swept for messages that an ack left behind. */
export const SWEEP_MS = 3_600_000;

export const keepsUntilDone = ({ retention }: Pick<Queue, "retention">): boolean => retention === "until_done";

/** Whether a queue's messages are work for someone. Those of a queue that is only read are meant to expire. */
export const isWorked = (queue: Queue): boolean =>
  queue.consistency !== "weak" && (queue.hasWorkers === true || queue.groups.length > 0 || keepsUntilDone(queue));

/** Every queue has a default group, which beside other groups or subscribers may be of no use to anyone. */
export const isUnused = (queue: Queue, group: Group): boolean =>
  group.id === DEFAULT_GROUP.id && !queue.hasWorkers && queue.groups.length > 0 && !queue.groups.includes(group);

/** A group, with a record of its queue that lists it. */
export interface Membership {
  queue: Queue;
  group: Group;
}

/** No name that a user can give has a slash, so push's groups are out of workers' reach. */
export const PUSH_GROUP_PREFIX = "push/";
export const isPushGroup = (group: Group): boolean => group.name.startsWith(PUSH_GROUP_PREFIX);

/** Whether a queue's workers are all in groups other than the default one. */
export const isWorkedOnlyByOthers = (queue: Queue): boolean =>
  isUnused(queue, groupsOf(queue)[0] ?? DEFAULT_GROUP) && !queue.groups.every(isPushGroup);

/** Push has its own record of deliveries, so its groups keep no outcomes. */
export const keepSecondsIn = (group: Group, attributes: Attributes | undefined): number | undefined =>
  isPushGroup(group) ? undefined : keptSecondsOf(attributes);

/** All of a queue's groups, with the default one first. */
export function groupsOf({ groups }: Pick<Queue, "groups">): Group[] {
  const isDefault = (group: Group): boolean => group.id === DEFAULT_GROUP.id;
  return [groups.find(isDefault) ?? DEFAULT_GROUP, ...groups.filter((group) => !isDefault(group))];
}

export const groupNamed = (queue: Queue, name: string): Group | undefined =>
  groupsOf(queue).find((group) => group.name === name);

export const groupWithId = (queue: Queue, id: string): Group | undefined =>
  groupsOf(queue).find((group) => group.id === id);

export const defaultGroupOf = (queue: Queue): Membership => ({
  queue,
  group: groupWithId(queue, DEFAULT_GROUP.id) ?? DEFAULT_GROUP,
});

export const ledgersOf = (queue: Queue): string[] => [
  ADMISSIONS_LEDGER,
  RETENTION_LEDGER,
  SCHEDULES_LEDGER,
  ...(queue.holdsDeadLetters ? [MOVES_LEDGER] : []),
  ...groupsOf(queue).map((group) => group.id),
];

/** A group's settings, with the queue's and the defaults filled in. */
export interface GroupRules {
  timeoutSeconds: number;
  maxReserved: number;
  maxReservedPerKey: number;
  ratePerSecond: number | undefined;
  paused: boolean;
  /** A message that has been reserved this often becomes a dead letter instead of returning. */
  maxReservations: number;
  /** Whether finishing with a message deletes it, because no one else is owed it. */
  consumes: boolean;
}

export function rulesOf(queue: Queue, group: Group): GroupRules {
  const maxReservations = queue.maxReservations ?? DEFAULT_MAX_RESERVATIONS;
  return {
    timeoutSeconds: group.messageTimeoutSeconds ?? queue.messageTimeoutSeconds ?? DEFAULT_TIMEOUT_SECONDS,
    maxReserved: group.maxReserved ?? queue.maxReserved ?? Number.POSITIVE_INFINITY,
    maxReservedPerKey: group.maxReservedPerKey ?? queue.maxReservedPerKey ?? DEFAULT_MAX_RESERVED_PER_KEY,
    ratePerSecond: group.ratePerSecond ?? queue.ratePerSecond,
    paused: queue.paused === true || group.paused === true,
    maxReservations:
      queue.deadLetterQueue === undefined || isPushGroup(group) ? Number.POSITIVE_INFINITY : maxReservations,
    consumes: group.id === DEFAULT_GROUP.id && groupsOf(queue).length === 1,
  };
}
