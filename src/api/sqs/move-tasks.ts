import type { Grant } from "../../core/tenants/access.ts";
import type { Right } from "../../core/tenants/rights.ts";
import type { MoveTask } from "../../core/work/move-list.ts";
import { KEPT_MOVE_TASKS, MAX_MOVES_PER_SECOND } from "../../core/work/moves.ts";
import { arnOf, type Call, grantOf, isFifo, nameInArn } from "./call.ts";
import { invalid, NO_SUCH_QUEUE_CODE, SqsError } from "./errors.ts";
import { unlessEmpty } from "./members.ts";
import { policyOf } from "./policies.ts";

const FAILURE_REASONS: Record<NonNullable<MoveTask["failure"]>, string> = {
  "no-destination": NO_SUCH_QUEUE_CODE,
  "no-origin": "CouldNotDetermineMessageSource",
  denied: "AccessDenied",
};

const notFound = (message: string): SqsError => new SqsError("ResourceNotFoundException", message);

async function grantByArn(call: Call, right: Right, parameter: string, arn: string): Promise<Grant> {
  const name = nameInArn(call, arn);
  if (name === undefined || !(await call.core.queues.find(call.application, name))) {
    throw notFound(`The resource that you specified for the ${parameter} parameter doesn't exist.`);
  }
  return grantOf(call, right, name);
}

const sourceOf = (call: Call, right: Right, arn = call.members.required("SourceArn")): Promise<Grant> =>
  grantByArn(call, right, "SourceArn", arn);

/** It has the same form as AWS's. */
const handleOf = (taskId: string, sourceArn: string): string =>
  Buffer.from(JSON.stringify({ taskId, sourceArn })).toString("base64");

export async function startMessageMoveTask(call: Call): Promise<object> {
  const { core, members } = call;
  const source = await sourceOf(call, "manage and read");
  const perSecond = members.integer("MaxNumberOfMessagesPerSecond", 1, MAX_MOVES_PER_SECOND);
  if (!source.queue.holdsDeadLetters) throw invalid("Source queue must be configured as a Dead Letter Queue.");
  const arn = members.text("DestinationArn");
  const destination = arn ? (await grantByArn(call, "manage and post", "DestinationArn", arn)).queue : undefined;
  if (destination && isFifo(destination) !== isFifo(source.queue)) {
    throw invalid("Destination queue must be of the same type as the source queue.");
  }
  const task = await core.moves.start(source, destination, perSecond);
  if (!task) {
    throw invalid(
      "There is already a task running. Only one active task is allowed for a source queue arn at a given time.",
    );
  }
  return { TaskHandle: handleOf(task.id, arnOf(call, source.queue.name)) };
}

export async function cancelMessageMoveTask(call: Call): Promise<object> {
  const { moves } = call.core;
  const { taskId, sourceArn } = policyOf(Buffer.from(call.members.required("TaskHandle"), "base64").toString()) ?? {};
  if (typeof taskId !== "string" || typeof sourceArn !== "string") {
    throw invalid("Value for parameter TaskHandle is invalid.");
  }
  const { queue } = await sourceOf(call, "manage", sourceArn);
  if (!(await moves.list(queue)).some(({ id }) => id === taskId)) throw notFound("Task does not exist.");
  const task = await moves.cancel(queue, taskId);
  if (!task) throw invalid("Only active tasks can be cancelled.");
  return { ApproximateNumberOfMessagesMoved: task.moved };
}

export async function listMessageMoveTasks(call: Call): Promise<object> {
  const { queue } = await sourceOf(call, "manage or consume");
  const count = call.members.integer("MaxResults", 1, KEPT_MOVE_TASKS) ?? 1;
  const SourceArn = arnOf(call, queue.name);
  const results = (await call.core.moves.list(queue)).slice(0, count).map((task) => ({
    TaskHandle: task.state === "running" ? handleOf(task.id, SourceArn) : undefined,
    Status: task.state.toUpperCase(),
    SourceArn,
    DestinationArn: task.destination && arnOf(call, task.destination),
    MaxNumberOfMessagesPerSecond: task.perSecond,
    ApproximateNumberOfMessagesMoved: task.moved,
    ApproximateNumberOfMessagesToMove: task.total,
    FailureReason: task.failure && FAILURE_REASONS[task.failure],
    StartedTimestamp: task.startedAt,
  }));
  return { Results: unlessEmpty(results) };
}
