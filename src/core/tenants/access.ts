import { Failure, fail } from "../../model/errors.ts";
import type { Application, Queue } from "../../model/records.ts";
import { mapConcurrently } from "../../support/collections.ts";
import type { Queues } from "../queues.ts";
import { type Account, accountOf } from "./accounts.ts";
import { type Applications, proofOf } from "./applications.ts";
import type { Caller, Proof } from "./caller.ts";
import { type ApplicationRight, type Right, requireApplicationRight, requireRight } from "./rights.ts";
import { onlyPosts } from "./scopes.ts";
import type { Tokens } from "./tokens.ts";

export interface Credentials {
  keys: readonly string[];
  tokens: readonly string[];
  /** Whether the keys came in a URL, which others may see or log. */
  exposed?: boolean;
  /** The id of a signing key, once the dialect has checked the request's signature against it. */
  signedBy?: string;
}

/** Leave to act on a queue. Whatever waits must renew it before it acts again. */
export interface Grant {
  application: Application;
  queue: Queue;
  caller: Caller;
  account: Account;
  /** Checks the same credentials against the present state of the same queue. */
  renew(): Promise<Grant>;
}

/** No longer than any request may spend between its check and its commit. */
const PROMPT_MS = 5;
const CHECKED_AT_ONCE = 8;

/** Whether access that was checked at a moment of `performance.now()` must be checked again before it is used. */
export const isStale = (checkedAt: number): boolean => performance.now() - checkedAt > PROMPT_MS;

/** Identifies callers, and admits those who have a right. What does not exist is "not found" whoever asks. */
export class Access {
  constructor(
    private readonly applications: Applications,
    private readonly queues: Queues,
    private readonly tokens: Tokens,
  ) {}

  /** Admits only the application's own keys. `queue` is the one that the request names, which need not exist. */
  async toApplication(
    credentials: Credentials,
    name: string,
    right: ApplicationRight,
    queue?: string,
  ): Promise<{ application: Application; caller: Caller }> {
    const application = await this.applications.get(name);
    const caller = await this.identify(credentials, application);
    requireApplicationRight(caller, name, right, queue);
    return { application, caller };
  }

  async toQueue(credentials: Credentials, applicationName: string, name: string, right: Right): Promise<Grant> {
    const application = await this.applications.get(applicationName);
    const queue = await this.queues.get(applicationName, name);
    const caller = await this.identify(credentials, application);
    requireRight(caller, queue, right);
    const renew = async (): Promise<Grant> => {
      const renewed = await this.toQueue(credentials, applicationName, name, right);
      if (renewed.queue.id !== queue.id) throw fail.unknownQueue();
      return renewed;
    };
    return { application, queue, caller, account: accountOf(applicationName, caller), renew };
  }

  /** Checks each queue as if it were alone. A refusal says which it was for. */
  toQueues(credentials: Credentials, application: string, names: readonly string[], right: Right): Promise<Grant[]> {
    return mapConcurrently(names, CHECKED_AT_ONCE, (name) =>
      this.toQueue(credentials, application, name, right).catch((error: unknown) => {
        const isAboutQueue =
          error instanceof Failure && (error.kind === "denied" || "InvalidQueueName" in error.faults);
        if (!isAboutQueue) throw error;
        const queues = `Refused for ${name}; leave it out to follow the rest`;
        throw new Failure(error.kind, { ...error.faults, queues }).withRemedy(error.remedy);
      }),
    );
  }

  /** A token is verified by the application being called, so it means nothing in any other. */
  private async identify({ keys, tokens, exposed, signedBy }: Credentials, application: Application): Promise<Caller> {
    const proofs: Proof[] = [];
    let expiresAt = Number.POSITIVE_INFINITY;
    for (const key of keys) {
      const proof = await this.applications.verify(key);
      if (exposed && !onlyPosts(proof.scope)) throw fail.exposedKey();
      proofs.push(proof);
    }
    if (signedBy !== undefined) proofs.push(proofOf(await this.applications.signingKey(signedBy)));
    for (const token of tokens) {
      const identity = await this.tokens.verify(application, token);
      proofs.push(identity);
      expiresAt = Math.min(expiresAt, identity.expiresAt);
    }
    return { proofs, expiresAt };
  }
}
