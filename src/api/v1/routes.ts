// Every /v1 route. The router and the OpenAPI document both come from this table.

import type { z } from "zod";
import { getBlob } from "./blobs.ts";
import { streamEvents, streamQueues } from "./events.ts";
import { deleteGroup, listGroups, putGroup, showGroup, showStats } from "./groups.ts";
import { showMetrics } from "./metrics.ts";
import * as answers from "./openapi/answers.ts";
import * as requests from "./openapi/requests.ts";
import { deleteMessages, postMessage, postMessages, purgeQueue, putMessages } from "./posting.ts";
import { createQueue, deleteQueue, listQueues, showQueue, updateQueue } from "./queues.ts";
import { getBody, getMessages, readMessages } from "./reading.ts";
import { showRights } from "./rights.ts";
import type { Route, RouteGroup } from "./route.ts";
import { schedules } from "./schedule-routes.ts";
import { listWork, showStatus } from "./status.ts";
import {
  addSubscribers,
  putSubscriber,
  removeAllSubscribers,
  removeSubscriber,
  showPush,
  showPushStatuses,
  showSubscriber,
  updatePush,
} from "./subscribers.ts";
import { mintToken } from "./tokens.ts";
import {
  ackMessages,
  listReservations,
  promoteMessages,
  redriveMessages,
  releaseMessages,
  reserveMessages,
  touchMessages,
  undoReservation,
} from "./work.ts";
import { listWorkKeys } from "./work-keys.ts";

const APPLICATION = "/v1/:application";
const QUEUE = `${APPLICATION}/:queue`;

const queues: Record<string, Route> = {
  listQueues: {
    route: `GET ${APPLICATION}`,
    access: "list",
    handler: listQueues,
    summary: "List queues in name order",
    query: requests.queueListing,
    answer: answers.queueList,
  },
  createQueue: {
    route: `POST ${APPLICATION}`,
    access: "create",
    handler: createQueue,
    summary: "Create a queue",
    description: "If it exists, this changes the settings given.",
    fields: requests.newQueue,
    status: 201,
    answer: answers.createdQueue,
  },
  getQueue: {
    route: `GET ${QUEUE}/info`,
    access: "manage",
    handler: showQueue,
    summary: "Show a queue's settings",
    answer: answers.queue,
  },
  updateQueue: {
    route: `PUT ${QUEUE}`,
    access: "manage",
    handler: updateQueue,
    summary: "Change a queue's settings",
    description: "Only the settings given change. Null or an empty value clears one.",
    fields: requests.queueSettings,
    answer: answers.queue,
  },
  deleteQueue: {
    route: `DELETE ${QUEUE}`,
    access: "manage",
    handler: deleteQueue,
    summary: "Delete a queue",
    answer: answers.ok,
  },
  purgeQueue: {
    route: `DELETE ${QUEUE}/messages`,
    access: "manage",
    handler: purgeQueue,
    summary: "Empty a queue",
    answer: answers.ok,
  },
  getStats: {
    route: `GET ${QUEUE}/stats`,
    access: "inspect",
    handler: showStats,
    summary: "Count a queue's messages",
    description: "The figures of work outside `groups` are those of the default group.",
    answer: answers.stats,
  },
  getMetrics: {
    route: `GET /metrics${APPLICATION}`,
    access: "list",
    handler: showMetrics,
    summary: "Get the figures of the queues, for Prometheus",
    query: requests.metricsQuery,
    streams: "metrics",
  },
};

const messages: Record<string, Route> = {
  postMessages: {
    route: `POST ${QUEUE}`,
    access: "post",
    handler: postMessages,
    busy: true,
    summary: "Post a message or a batch",
    description:
      "`application/json` means a batch, of which one bad entry stores none. " +
      "With any other type the body is one message, and the `X-` headers are its fields.",
    query: requests.postOptions,
    headers: requests.postHeaders,
    json: requests.batch,
    takesBytes: true,
    status: 201,
    answer: answers.posted,
  },
  postMessage: {
    route: `POST ${QUEUE}/messages`,
    access: "post",
    handler: postMessage,
    summary: "Post one message of any type",
    description:
      "The body is stored as it is, JSON included, and as a blob if it is over `--max-body-bytes`. Its fields are headers or in the query, which prevails.",
    query: requests.messageQuery,
    headers: requests.messageHeaders,
    takesBytes: true,
    takesBlob: true,
    status: 201,
    answer: answers.posted,
  },
  readMessages: {
    route: `GET ${QUEUE}`,
    access: "read",
    handler: readMessages,
    busy: true,
    summary: "Read messages in order",
    description: "They come partition by partition. Reading takes nothing from other readers or from workers.",
    query: requests.rangeRead,
    headers: requests.conditionalHeaders,
    answer: answers.messagePage,
  },
  streamMessages: {
    route: `GET ${QUEUE}/events`,
    access: "read",
    handler: streamEvents,
    summary: "Follow a queue as Server-Sent Events",
    query: requests.streamRead,
    headers: requests.streamHeaders,
    streams: "events",
  },
  streamQueues: {
    route: `GET /events${APPLICATION}`,
    access: "read all",
    handler: streamQueues,
    summary: "Follow several queues as Server-Sent Events",
    description: "Each event's data also has `queue`, and its id resumes all the queues.",
    query: requests.queuesStreamRead,
    headers: requests.streamHeaders,
    streams: "events",
  },
  getMessages: {
    route: `GET ${QUEUE}/:ids`,
    access: "read",
    handler: getMessages,
    summary: "Get messages by id",
    description: "The answer keeps the order asked, and leaves out what cannot be found.",
    headers: requests.conditionalHeaders,
    answer: answers.foundMessages,
  },
  putMessages: {
    route: `PUT ${QUEUE}/:ids`,
    access: "manage and post",
    handler: putMessages,
    summary: "Write a body under each id",
    description: "The ids need not exist, unless `If-Match` is given. The TTL restarts.",
    headers: requests.replaceHeaders,
    takesBytes: true,
    answer: answers.ok,
  },
  deleteMessages: {
    route: `DELETE ${QUEUE}/:ids`,
    access: "consume",
    handler: deleteMessages,
    summary: "Delete messages, which cancels their jobs",
    answer: answers.ok,
  },
  getBody: {
    route: `GET ${QUEUE}/:id/body`,
    access: "read",
    handler: getBody,
    summary: "Get a message's own bytes",
    headers: requests.bytesHeaders,
    streams: "bytes",
  },
  getBlob: {
    route: `GET ${QUEUE}/blobs/:blob`,
    access: "read or consume",
    handler: getBlob,
    summary: "Get the bytes of a blob that a message in the queue has",
    headers: requests.bytesHeaders,
    streams: "blob",
  },
};

const settling = (action: string, handler: Route["handler"], summary: string, fields: z.ZodObject): Route => ({
  route: `POST ${QUEUE}/${action}`,
  access: "consume",
  handler,
  summary,
  fields,
  answer: answers.settled,
});

const work: Record<string, Route> = {
  reserveMessages: {
    route: `POST ${QUEUE}/reservations`,
    access: "consume",
    handler: reserveMessages,
    summary: "Take messages for a while",
    description: "Each comes back unless it is acknowledged in time.",
    query: requests.rawOption,
    fields: requests.reservation,
    answer: answers.reservedMessages,
    streams: "reserved bytes",
  },
  listReservations: {
    route: `GET ${QUEUE}/reservations`,
    access: "consume",
    handler: listReservations,
    summary: "List what a group holds",
    query: requests.reservationListing,
    answer: answers.reservations,
  },
  listWorkKeys: {
    route: `GET ${QUEUE}/work-keys`,
    access: "inspect",
    handler: listWorkKeys,
    summary: "List a group's busiest work keys",
    description: "The key with the most messages waiting or reserved comes first.",
    query: requests.workKeyListing,
    answer: answers.workKeys,
  },
  undoReservation: {
    route: `DELETE ${QUEUE}/reservations`,
    access: "consume",
    handler: undoReservation,
    summary: "Give back what a request reserved",
    description: "For a worker that missed the answer. The reservations do not count against the messages.",
    query: requests.reservationUndo,
    answer: answers.released,
  },
  ackMessages: settling("ack", ackMessages, "Mark reserved messages as done", requests.ack),
  touchMessages: settling("touch", touchMessages, "Keep messages reserved for longer", requests.touch),
  releaseMessages: settling("release", releaseMessages, "Give reserved messages back", requests.release),
  getStatus: {
    route: `GET ${QUEUE}/:id/status`,
    access: "read",
    handler: showStatus,
    summary: "Show how a job stands, wait for its end, or follow it",
    description: "A job that has ended is a 404, unless it was posted with `keep_result`.",
    query: requests.statusQuery,
    headers: requests.statusHeaders,
    answer: answers.statusAnswer,
    streams: "statuses",
  },
  listWork: {
    route: `GET ${QUEUE}/work`,
    access: "read",
    handler: listWork,
    summary: "List a group's messages in one state",
    description:
      "They come by partition and then by age. `dead` lists letters, and needs the right to read their queue.",
    query: requests.workListing,
    answer: answers.workPage,
  },
  promoteMessages: {
    route: `POST ${QUEUE}/promote`,
    access: "consume",
    handler: promoteMessages,
    summary: "Make delayed or retrying messages ready now",
    fields: requests.promotion,
    answer: answers.promoted,
  },
  redriveMessages: {
    route: `POST ${QUEUE}/redrive`,
    access: "manage and read",
    handler: redriveMessages,
    summary: "Send dead letters back to where they failed",
    description: "On a dead-letter queue this sends back what it holds. On any other it fetches that queue's own back.",
    fields: requests.redrive,
    answer: answers.redriven,
  },
};

const GROUP = `${QUEUE}/groups/:group`;

const groups: Record<string, Route> = {
  listGroups: {
    route: `GET ${QUEUE}/groups`,
    access: "manage",
    handler: listGroups,
    summary: "List groups",
    answer: answers.groupList,
  },
  getGroup: {
    route: `GET ${GROUP}`,
    access: "manage",
    handler: showGroup,
    summary: "Show a group's progress",
    answer: answers.group,
  },
  putGroup: {
    route: `PUT ${GROUP}`,
    access: "manage",
    handler: putGroup,
    summary: "Create, change or move a group",
    fields: requests.groupSettings,
    answer: answers.group,
  },
  deleteGroup: {
    route: `DELETE ${GROUP}`,
    access: "manage",
    handler: deleteGroup,
    summary: "Delete a group",
    answer: answers.ok,
  },
};

const SUBSCRIBERS = `${QUEUE}/subscribers`;
const SUBSCRIBER = `${SUBSCRIBERS}/:subscriber`;

const pushing = (route: Route["route"], handler: Route["handler"], summary: string, answer: z.ZodType): Route => ({
  route,
  access: "manage and read",
  handler,
  summary,
  answer,
});

const push: Record<string, Route> = {
  getPush: pushing(`GET ${SUBSCRIBERS}`, showPush, "Show the subscribers and push settings", answers.push),
  updatePush: {
    ...pushing(`PUT ${SUBSCRIBERS}`, updatePush, "Change the push settings", answers.push),
    json: requests.pushSettings,
  },
  addSubscribers: {
    ...pushing(`POST ${SUBSCRIBERS}`, addSubscribers, "Add subscribers", answers.push),
    json: requests.newSubscribers,
  },
  deleteSubscribers: pushing(`DELETE ${SUBSCRIBERS}`, removeAllSubscribers, "Remove every subscriber", answers.ok),
  getSubscriber: pushing(`GET ${SUBSCRIBER}`, showSubscriber, "Show a subscriber", answers.subscriber),
  putSubscriber: {
    ...pushing(`PUT ${SUBSCRIBER}`, putSubscriber, "Add or change a subscriber", answers.subscriber),
    json: requests.subscriberSettings,
  },
  deleteSubscriber: pushing(`DELETE ${SUBSCRIBER}`, removeSubscriber, "Remove a subscriber", answers.ok),
  getDeliveries: pushing(
    `GET ${QUEUE}/:id/subscribers`,
    showPushStatuses,
    "Show how a message's deliveries stand",
    answers.deliveries,
  ),
};

const identity: Record<string, Route> = {
  getRights: {
    route: `GET /auth${APPLICATION}/rights`,
    access: "list",
    handler: showRights,
    summary: "Show what the caller's key may do",
    query: requests.rightsQuery,
    answer: answers.rights,
  },
  createToken: {
    route: `POST /auth${APPLICATION}/tokens`,
    access: "mint",
    handler: mintToken,
    summary: "Mint a token for a person's browser",
    description: "It means nothing on another application's queues, nor on any that the key is not for.",
    fields: requests.newToken,
    status: 201,
    answer: answers.token,
  },
};

export const V1_ROUTES: RouteGroup[] = [
  { name: "Queues", description: "Queues and their settings", routes: queues },
  { name: "Messages", description: "Posting, reading and editing", routes: messages },
  { name: "Work", description: "Leasing messages to workers", routes: work },
  { name: "Groups", description: "Sets of workers, each of which gets every message once", routes: groups },
  { name: "Schedules", description: "Posting a message by the clock", routes: schedules },
  { name: "Push", description: "Delivering messages to URLs", routes: push },
  { name: "Identity", description: "A key's rights, and tokens for browsers", routes: identity },
];
