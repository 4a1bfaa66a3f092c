import { CONTROL, type Scenario } from "../scenario.ts";
import { bullQueue } from "../systems/bullmq.ts";
import { bareSync, readyMadeAnswers } from "../systems/controls.ts";
import { durableStreams } from "../systems/durable-streams.ts";
import { jetStream } from "../systems/jetstream.ts";
import { jobQueue, logOverClient, logOverHttp, startPigeonhole } from "../systems/pigeonhole.ts";
import { redisStream } from "../systems/redis.ts";
import { BATCHES, finishingJobs, postingBatches, postingSingly, readingRanges } from "./work.ts";

// Where a peer's best setting depends on the machine, both are measured, and a target is set against the faster.
const US = "Pigeonhole, undici";
const OUR_CLIENT = "Pigeonhole, its client";
const REDIS = "Redis";
const REDIS_POOL = `Redis, ${BATCHES.concurrency} connections`;
const REDIS_AUTO = "Redis, auto-pipelined";
const BULL = "BullMQ";
const BULL_AUTO = "BullMQ, auto-pipelined";
const JETSTREAM = "JetStream, unsynced";
const STREAMS = "Durable Streams, undici";
const STREAMS_CLIENT = "Durable Streams, its client";

const pooled = { connections: BATCHES.concurrency };
const autoPipelined = { enableAutoPipelining: true };

export const batchPosts: Scenario = {
  name: "batch-posts",
  title: "Posts in batches of 100",
  series: [
    postingBatches(US, async (lab) => logOverHttp(await startPigeonhole(lab, "sqlite"))),
    postingBatches(OUR_CLIENT, async (lab) => logOverClient(await startPigeonhole(lab, "sqlite", "client"))),
    postingBatches(REDIS, (lab) => redisStream(lab)),
    postingBatches(REDIS_POOL, (lab) => redisStream(lab, pooled)),
    postingBatches(JETSTREAM, jetStream),
  ],
  targets: [
    { label: "against Redis XADD", of: US, against: [REDIS, REDIS_POOL], must: "at least", bound: 1.5 },
    { label: "against JetStream", of: US, against: [JETSTREAM], must: "over", bound: 1 },
  ],
};

export const clientPosts: Scenario = {
  name: "client-posts",
  title: "64 concurrent posts through the client",
  series: [
    postingSingly(OUR_CLIENT, async (lab) => logOverClient(await startPigeonhole(lab, "sqlite"))),
    postingSingly(BULL, (lab) => bullQueue(lab)),
    postingSingly(BULL_AUTO, (lab) => bullQueue(lab, autoPipelined)),
    postingSingly(REDIS, (lab) => redisStream(lab)),
    postingSingly(REDIS_AUTO, (lab) => redisStream(lab, autoPipelined)),
    postingSingly(`${CONTROL}sync only`, bareSync),
  ],
  targets: [
    { label: "against BullMQ add", of: OUR_CLIENT, against: [BULL, BULL_AUTO], must: "at least", bound: 1.5 },
    { label: "against Redis XADD", of: OUR_CLIENT, against: [REDIS, REDIS_AUTO], must: "at least", bound: 1 },
  ],
};

export const rangeReads: Scenario = {
  name: "range-reads",
  title: "Range reads of 100",
  series: [
    readingRanges(US, async (lab) => logOverHttp(await startPigeonhole(lab, "sqlite"))),
    readingRanges(OUR_CLIENT, async (lab) => logOverClient(await startPigeonhole(lab, "sqlite", "client"))),
    readingRanges(REDIS, (lab) => redisStream(lab)),
    readingRanges(REDIS_POOL, (lab) => redisStream(lab, pooled)),
    readingRanges(STREAMS, (lab) => durableStreams(lab, "http")),
    readingRanges(STREAMS_CLIENT, (lab) => durableStreams(lab, "client")),
    readingRanges(`${CONTROL}answers ready-made`, readyMadeAnswers),
  ],
  targets: [
    { label: "against Redis XRANGE", of: US, against: [REDIS, REDIS_POOL], must: "at least", bound: 1 },
    { label: "against Durable Streams", of: US, against: [STREAMS, STREAMS_CLIENT], must: "at least", bound: 4 },
  ],
};

export const jobs: Scenario = {
  name: "jobs",
  title: "Jobs finished, 100 at once",
  series: [
    finishingJobs(OUR_CLIENT, async (lab) => jobQueue(await startPigeonhole(lab, "sqlite"))),
    finishingJobs(BULL, (lab) => bullQueue(lab)),
    finishingJobs(BULL_AUTO, (lab) => bullQueue(lab, autoPipelined)),
  ],
  targets: [{ label: "against BullMQ", of: OUR_CLIENT, against: [BULL, BULL_AUTO], must: "at least", bound: 3 }],
};
