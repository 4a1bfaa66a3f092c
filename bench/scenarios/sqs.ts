import { randomName } from "../../src/model/ids.ts";
import { Bodies } from "../bodies.ts";
import type { Lab } from "../lab.ts";
import { callTimes, callWhile, forSeconds, perSecond, throughput } from "../load.ts";
import type { Scenario, Series } from "../scenario.ts";
import { elasticMq, pigeonholeAsSqs, type SqsServer } from "../systems/sqs.ts";
import { RATE } from "./work.ts";

const CONCURRENCY = 64;
/** The most that SQS takes or gives in one call. */
const FULL_BATCH = 10;
const BACKLOG = 20_000;

const SYSTEMS = { Pigeonhole: pigeonholeAsSqs, ElasticMQ: elasticMq };
type System = keyof typeof SYSTEMS;

/** A queue, with calls that take the single action for one message and the batch action for more. */
async function newQueue(lab: Lab, system: System) {
  const { server, call }: SqsServer = await lab.share(system, () => SYSTEMS[system](lab));
  const { QueueUrl } = await call<{ QueueUrl: string }>("CreateQueue", {
    QueueName: randomName(),
    Attributes: { VisibilityTimeout: "3600" },
  });
  async function forEach(action: string, entries: object[]): Promise<void> {
    if (entries.length === 1) return void (await call(action, { QueueUrl, ...entries[0] }));
    const Entries = entries.map((entry, index) => ({ Id: String(index), ...entry }));
    const { Successful } = await call<{ Successful?: unknown[] }>(`${action}Batch`, { QueueUrl, Entries });
    if (Successful?.length !== entries.length) throw new Error(`${system} refused a part of ${action}Batch`);
  }
  return {
    server,
    send: (bodies: string[]) =>
      forEach(
        "SendMessage",
        bodies.map((MessageBody) => ({ MessageBody })),
      ),
    /** Receives and deletes until the queue is empty, and returns the bodies. */
    async drain(size: number): Promise<string[]> {
      const bodies: string[] = [];
      const request = { QueueUrl, MaxNumberOfMessages: size };
      let isEmpty = false;
      const work = async (): Promise<void> => {
        const { Messages = [] } = await call<{ Messages?: { Body: string; ReceiptHandle: string }[] }>(
          "ReceiveMessage",
          request,
        );
        if (Messages.length === 0) isEmpty = true;
        else
          await forEach(
            "DeleteMessage",
            Messages.map(({ ReceiptHandle }) => ({ ReceiptHandle })),
          );
        bodies.push(...Messages.map(({ Body }) => Body));
      };
      await callWhile(() => !isEmpty, CONCURRENCY, work);
      return bodies;
    },
  };
}

const sending = (system: System, name: string, size: number): Series => ({
  name: `${system}, ${name}`,
  unit: RATE,
  async start(lab) {
    const queue = await newQueue(lab, system);
    const load = { concurrency: CONCURRENCY, messagesPerCall: size };
    let bodies = new Bodies();
    // After every run, so that ElasticMQ's heap does not fill.
    const verify = async (): Promise<void> => {
      await bodies.check([await queue.drain(FULL_BATCH)]);
      bodies = new Bodies();
    };
    return {
      server: queue.server,
      prepare: verify,
      run: (seconds) => throughput(forSeconds(seconds), load, () => queue.send(bodies.batch(size))),
      verify,
    };
  },
});

const working = (system: System, name: string, size: number): Series => ({
  name: `${system}, ${name}`,
  unit: RATE,
  async start(lab) {
    const queue = await newQueue(lab, system);
    const count = lab.size(BACKLOG);
    let bodies = new Bodies();
    let handled: string[] = [];
    const verify = (): Promise<void> => bodies.check([handled]);
    return {
      server: queue.server,
      async prepare() {
        await verify();
        bodies = new Bodies();
        await callTimes(count / FULL_BATCH, CONCURRENCY, () => queue.send(bodies.batch(FULL_BATCH)));
      },
      async run() {
        const startedAt = performance.now();
        handled = await queue.drain(size);
        return { value: perSecond(handled.length, startedAt) };
      },
      verify,
    };
  },
});

const WORK = [
  { name: "send 1", series: sending, size: 1 },
  { name: "send 10", series: sending, size: FULL_BATCH },
  { name: "receive, delete 1", series: working, size: 1 },
  { name: "receive, delete 10", series: working, size: FULL_BATCH },
];

export const sqs: Scenario = {
  name: "sqs",
  title: "SQS's API, 64 callers",
  series: WORK.flatMap(({ name, series, size }) => [series("Pigeonhole", name, size), series("ElasticMQ", name, size)]),
  targets: WORK.map(({ name }) => ({
    label: `${name}, against ElasticMQ`,
    of: `Pigeonhole, ${name}`,
    against: [`ElasticMQ, ${name}`],
    must: "over",
    bound: 1,
  })),
};
