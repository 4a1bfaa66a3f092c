import { type Message, type ReceiveMessageRequest, SQS, type SQSClientConfig } from "@aws-sdk/client-sqs";
import { expect } from "vitest";
import { randomName } from "../../../src/model/ids.ts";
import type { Scope } from "../../../src/model/records.ts";
import type { Api } from "../../helpers/api.ts";
import { serverForSuite, type TestServer, type TestServerOptions } from "../../helpers/server.ts";
import type { TestStore } from "../../helpers/stores.ts";

// The SDK must never look for an instance's credentials.
process.env.AWS_EC2_METADATA_DISABLED = "true";
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";

export interface Secret {
  id: string;
  secret: string;
}

/** AWS's own client, which never retries, with some shorthands. */
export class Client extends SQS {
  constructor(
    readonly url: string,
    readonly key: Secret,
    config: SQSClientConfig = {},
  ) {
    const credentials = { accessKeyId: key.id, secretAccessKey: key.secret };
    super({ endpoint: url, region: "eu-west-1", credentials, maxAttempts: 1, defaultsMode: "standard", ...config });
  }

  /** Returns the URL of a new queue. */
  async queue(Attributes: Record<string, string> = {}, QueueName = `q${randomName(6)}`): Promise<string> {
    return (await this.createQueue({ QueueName, Attributes })).QueueUrl as string;
  }

  fifo(attributes: Record<string, string> = {}): Promise<string> {
    return this.queue(
      { FifoQueue: "true", ContentBasedDeduplication: "true", ...attributes },
      `q${randomName(6)}.fifo`,
    );
  }

  /** Sends some bodies, such as "a1 a2 b1". In a FIFO queue, the first letter of each is its group. */
  async post(QueueUrl: string, bodies: string, isGrouped = QueueUrl.endsWith(".fifo")): Promise<void> {
    const Entries = bodies.split(" ").map((MessageBody, index) => ({
      Id: String(index),
      MessageBody,
      MessageGroupId: isGrouped ? MessageBody[0] : undefined,
    }));
    expect((await this.sendMessageBatch({ QueueUrl, Entries })).Failed).toBeUndefined();
  }

  async take(QueueUrl: string, more: Partial<ReceiveMessageRequest> = {}): Promise<Message[]> {
    const all: Partial<ReceiveMessageRequest> = {
      MessageSystemAttributeNames: ["All"],
      MessageAttributeNames: ["All"],
    };
    return (await this.receiveMessage({ QueueUrl, MaxNumberOfMessages: 10, ...all, ...more })).Messages ?? [];
  }

  remove(QueueUrl: string, { ReceiptHandle }: Message) {
    return this.deleteMessage({ QueueUrl, ReceiptHandle });
  }

  hide(QueueUrl: string, { ReceiptHandle }: Message, VisibilityTimeout: number) {
    return this.changeMessageVisibility({ QueueUrl, ReceiptHandle, VisibilityTimeout });
  }

  async attributes(QueueUrl: string): Promise<Record<string, string>> {
    return (await this.getQueueAttributes({ QueueUrl, AttributeNames: ["All"] })).Attributes ?? {};
  }

  /** Visible, in flight and delayed. */
  async counts(url: string): Promise<number[]> {
    const all = await this.attributes(url);
    return ["", "NotVisible", "Delayed"].map((state) => Number(all[`ApproximateNumberOfMessages${state}`]));
  }

  /** A queue and its dead-letter queue. */
  async withDeadLetters(maxReceiveCount: number, kind: "queue" | "fifo" = "queue") {
    const dead = await this[kind]();
    const deadArn = (await this.attributes(dead)).QueueArn;
    const url = await this[kind]({ RedrivePolicy: JSON.stringify({ deadLetterTargetArn: deadArn, maxReceiveCount }) });
    return { url, dead, deadArn };
  }

  /** A request of the Query protocol, signed by the SDK. A GET has its parameters in the URL. */
  async signed(method: "GET" | "POST", url: string, parameters: Record<string, string>, expiresIn?: number) {
    const { host, hostname, pathname: path, protocol } = new URL(url);
    const [query, body] = method === "GET" ? [parameters, undefined] : [{}, new URLSearchParams(parameters).toString()];
    const headers = { host, ...(body && { "content-type": "application/x-www-form-urlencoded" }) };
    const signer = await this.config.signer({ name: "sigv4", signingName: "sqs", signingRegion: "eu-west-1" });
    const request = { method, protocol, hostname, path, query, headers, body };
    const signingDate = new Date(Date.now() + this.config.systemClockOffset);
    const signed = await (expiresIn
      ? signer.presign(request, { expiresIn, signingDate })
      : signer.sign(request, { signingDate }));
    return { url: `${url}?${new URLSearchParams(signed.query)}`, method, headers: signed.headers, body };
  }

  async query(url: string, parameters: Record<string, string>, method: "GET" | "POST" = "POST") {
    return answerTo(await this.signed(method, url, parameters));
  }
}

export async function answerTo({ url, ...request }: RequestInit & { url: string }) {
  const response = await fetch(url, request);
  return { status: response.status, text: await response.text() };
}

export async function clientFor(server: TestServer, { application }: Api, scope?: Scope): Promise<Client> {
  const client = new Client(server.url, await server.core.applications.createSigningKey(application, scope));
  // Signatures are checked by the server's clock, which tests move.
  Object.defineProperty(client.config, "systemClockOffset", { get: () => server.clock.now() - Date.now(), set() {} });
  return client;
}

/** A server for a `describe`, and an application of its own for each test that asks. */
export function sqsForSuite(store: TestStore, options?: TestServerOptions) {
  const suite = serverForSuite(store, options);
  return async () => {
    const { server } = suite;
    const api = await server.newApplication();
    const pass = (seconds: number): void => server.clock.advance({ seconds });
    return { server, api, pass, sqs: await clientFor(server, api) };
  };
}

export const nameOf = (url: string): string => url.slice(url.lastIndexOf("/") + 1);
export const bodies = (messages: Message[]): string => messages.map(({ Body }) => Body).join(" ");

/** What a caller sees of an error. */
export function refusalOf(call: Promise<unknown>) {
  return call.then(
    () => expect.fail("It was not refused"),
    ({ name, Code, message, $metadata }) => ({ name, code: Code, message, status: $metadata?.httpStatusCode }),
  );
}

export const codeOf = async (call: Promise<unknown>): Promise<string> => (await refusalOf(call)).code;
