import type { Scenario } from "../scenario.ts";
import { cassandraJobs, cassandraPosts, cassandraQueues, cassandraReads } from "./cassandra.ts";
import { cassandraDisk, disk } from "./disk.ts";
import { cassandraIdleStreams, idleStreams } from "./idle.ts";
import { live } from "./live.ts";
import { noisyNeighbour } from "./neighbour.ts";
import { batchPosts, clientPosts, jobs, rangeReads } from "./peers.ts";
import { longQueue, manyQueues } from "./scale.ts";
import { singlePosts } from "./single-posts.ts";
import { sqs } from "./sqs.ts";

/** Those on Cassandra come together, so that they share one node, and the one that stops it comes last. */
export const SCENARIOS: readonly Scenario[] = [
  batchPosts,
  clientPosts,
  singlePosts,
  rangeReads,
  jobs,
  sqs,
  live,
  manyQueues,
  longQueue,
  idleStreams,
  noisyNeighbour,
  disk,
  cassandraPosts,
  cassandraReads,
  cassandraQueues,
  cassandraJobs,
  cassandraIdleStreams,
  cassandraDisk,
];
