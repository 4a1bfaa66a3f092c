import type { Call } from "./call.ts";
import { listDeadLetterSourceQueues, listQueues } from "./listing.ts";
import { cancelMessageMoveTask, listMessageMoveTasks, startMessageMoveTask } from "./move-tasks.ts";
import { addPermission, removePermission } from "./permissions.ts";
import { createQueue, deleteQueue, getQueueAttributes, getQueueUrl, purgeQueue, setQueueAttributes } from "./queues.ts";
import {
  changeMessageVisibility,
  changeMessageVisibilityBatch,
  deleteMessage,
  deleteMessageBatch,
} from "./receipts.ts";
import { receiveMessage } from "./receiving.ts";
import { sendMessage, sendMessageBatch } from "./sending.ts";
import { listQueueTags, tagQueue, untagQueue } from "./tags.ts";

/** It gives its result in the JSON protocol's form, or undefined if the action has none. */
type Handler = (call: Call) => Promise<object | undefined>;

export const ACTIONS: ReadonlyMap<string, Handler> = new Map(
  Object.entries({
    CreateQueue: createQueue,
    GetQueueUrl: getQueueUrl,
    GetQueueAttributes: getQueueAttributes,
    SetQueueAttributes: setQueueAttributes,
    PurgeQueue: purgeQueue,
    DeleteQueue: deleteQueue,
    ListQueues: listQueues,
    ListDeadLetterSourceQueues: listDeadLetterSourceQueues,

    SendMessage: sendMessage,
    SendMessageBatch: sendMessageBatch,
    ReceiveMessage: receiveMessage,
    DeleteMessage: deleteMessage,
    DeleteMessageBatch: deleteMessageBatch,
    ChangeMessageVisibility: changeMessageVisibility,
    ChangeMessageVisibilityBatch: changeMessageVisibilityBatch,

    TagQueue: tagQueue,
    UntagQueue: untagQueue,
    ListQueueTags: listQueueTags,
    AddPermission: addPermission,
    RemovePermission: removePermission,

    StartMessageMoveTask: startMessageMoveTask,
    CancelMessageMoveTask: cancelMessageMoveTask,
    ListMessageMoveTasks: listMessageMoveTasks,
  }),
);

/** These are not served at a queue's URL. */
export const ROOT_ACTIONS: ReadonlySet<string> = new Set(["CreateQueue", "ListQueues"]);
