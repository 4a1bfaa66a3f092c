// Who may do what. A caller needs a principle that the queue admits, on a key or token whose scope allows it.

import { type Failure, fail } from "../../model/errors.ts";
import { comparablePrinciple } from "../../model/names.ts";
import {
  type Changes,
  type Queue,
  type QueueSettings,
  SCOPE_RIGHTS,
  type Scope,
  type ScopeRight,
} from "../../model/records.ts";
import { forwardingTargetOf } from "../push/subscriber.ts";
import { type Caller, ownScopes } from "./caller.ts";
import { EVERYTHING, hasQueue, hasRight, isLimited, onlyPosts } from "./scopes.ts";

/** A right on a queue that exists. */
export type Right =
  | "post"
  | "read"
  /** Deleting and working on messages. */
  | "consume"
  /** Stats and the busiest keys. */
  | "inspect"
  /** Settings, purging and groups. */
  | "manage"
  /** What lets the owner send a queue's messages elsewhere. */
  | "manage and read"
  /** Writing over messages. */
  | "manage and post"
  /** Fetching a blob, which is part of a message to a reader and to a worker alike. */
  | "read or consume"
  | "manage or consume";

/** A right that only the application's own keys have, and that needs no queue to exist. */
export type ApplicationRight = "post" | "manage" | "list" | "mint";

type QueueName = Pick<Queue, "application" | "name">;

const allows = (scope: Scope, right: ScopeRight, name: string): boolean =>
  hasRight(scope, right) && hasQueue(scope, name);

const asOwner = (caller: Caller, { application, name }: QueueName, right: ScopeRight): boolean =>
  ownScopes(caller, application).some((scope) => allows(scope, right, name));

function asPrinciple(caller: Caller, queue: Queue, right: ScopeRight): boolean {
  if (queue.principles.length === 0) return asOwner(caller, queue, right);
  return caller.proofs.some(({ principle, scope }) => {
    // The queues that a key names are its own application's, and not their namesakes in another.
    const isForeign = principle.startsWith("app:") && principle !== `app:${queue.application}`;
    if ((isForeign && scope.queues) || !allows(scope, right, queue.name)) return false;
    return queue.principles.some((listed) => comparablePrinciple(listed) === principle);
  });
}

const RULES: Record<Right, (caller: Caller, queue: Queue) => boolean> = {
  post: (caller, queue) => asOwner(caller, queue, "post"),
  read: (caller, queue) => queue.type === "public" || asPrinciple(caller, queue, "read"),
  consume: (caller, queue) => asPrinciple(caller, queue, "consume"),
  // Figures are not public, even if the messages are. Of those who only read, they are for the owner, as metrics are.
  inspect: (caller, queue) =>
    may(caller, queue, "consume") || (asOwner(caller, queue, "read") && asPrinciple(caller, queue, "read")),
  manage: (caller, queue) => asOwner(caller, queue, "manage"),
  // Subscribers and their secrets are not public, even if the messages are.
  "manage and read": (caller, queue) =>
    may(caller, queue, "manage") && asOwner(caller, queue, "read") && may(caller, queue, "read"),
  "manage and post": (caller, queue) => may(caller, queue, "manage") && may(caller, queue, "post"),
  "read or consume": (caller, queue) => may(caller, queue, "read") || may(caller, queue, "consume"),
  "manage or consume": (caller, queue) => may(caller, queue, "manage") || may(caller, queue, "consume"),
};

const APPLICATION_RULES: Record<ApplicationRight, (scope: Scope) => boolean> = {
  post: (scope) => hasRight(scope, "post"),
  manage: (scope) => hasRight(scope, "manage"),
  list: (scope) => !onlyPosts(scope),
  mint: (scope) => hasRight(scope, "read"),
};

export const may = (caller: Caller, queue: Queue, right: Right): boolean => RULES[right](caller, queue);

export const rightsOn = (caller: Caller, queue: Queue): ScopeRight[] =>
  SCOPE_RIGHTS.filter((right) => may(caller, queue, right));

/** What the caller's keys of an application allow, on the queues that they are for. */
export const rightsIn = (caller: Caller, application: string): ScopeRight[] =>
  SCOPE_RIGHTS.filter((right) => ownScopes(caller, application).some((scope) => hasRight(scope, right)));

/** A token may not. Another application that the queue lists may, with a key that can manage. */
export function mayMakeGroup(caller: Caller, queue: Queue): boolean {
  const keys = caller.proofs.filter(({ principle }) => principle.startsWith("app:"));
  return may(caller, queue, "manage") || asPrinciple({ ...caller, proofs: keys }, queue, "manage");
}

/** Push acts for the owner, so it stops when the owner is shut out. */
export function ownerMayRead(queue: Queue): boolean {
  const proofs = [{ principle: `app:${queue.application}`, scope: EVERYTHING }];
  return may({ proofs, expiresAt: Number.POSITIVE_INFINITY }, queue, "read");
}

/** Blames the scope only if the same credentials would do without it. */
function denial(caller: Caller, isAllowed: (caller: Caller) => boolean, need: string): Failure {
  if (caller.proofs.length === 0) return fail.anonymous();
  const unlimited = { ...caller, proofs: caller.proofs.map((proof) => ({ ...proof, scope: EVERYTHING })) };
  return isAllowed(unlimited) ? fail.beyondScope(need) : fail.denied("these credentials do not allow it");
}

export function requireRight(caller: Caller, queue: Queue, right: Right): void {
  if (may(caller, queue, right)) return;
  const needed = right === "inspect" ? "consume, or its owner's right to read," : right;
  throw denial(caller, (other) => may(other, queue, right), `the right to ${needed} on ${queue.name}`);
}

/** `name` is the queue that the request would make or use, if that is known yet. */
export function requireApplicationRight(
  caller: Caller,
  application: string,
  right: ApplicationRight,
  name?: string,
): void {
  const isAllowed = (someone: Caller): boolean =>
    ownScopes(someone, application).some(
      (scope) => APPLICATION_RULES[right](scope) && (name === undefined || hasQueue(scope, name)),
    );
  if (isAllowed(caller)) return;
  const needed = { post: "post", manage: "manage", list: "read, consume or manage", mint: "read" }[right];
  throw denial(caller, isAllowed, `the right to ${needed}${name === undefined ? "" : ` on ${name}`}`);
}

/** Patterns for the queues that a listing may show. Undefined if it may show all. */
export function listableQueues(caller: Caller, application: string): string[] | undefined {
  const scopes = ownScopes(caller, application).filter(APPLICATION_RULES.list);
  return scopes.every(({ queues }) => queues) ? scopes.flatMap(({ queues = [] }) => queues) : undefined;
}

/** The scope of a token that the caller mints: the rights asked for, on no more queues than its key has. */
export function scopeToMint(caller: Caller, application: string, right: "read" | "consume"): Scope {
  const scopes = ownScopes(caller, application).filter((scope) => hasRight(scope, right));
  const widest = scopes.find(({ queues }) => !queues) ?? scopes[0];
  if (!widest) {
    const refusal = fail.denied("a key that cannot consume mints only tokens that cannot either. Send rights=read");
    throw refusal.withRemedy("Ask for a token that only reads, or use a key that can consume");
  }
  return { rights: right === "read" ? [right] : undefined, queues: widest.queues };
}

/** The parts of a change to a queue that open it to others, or send its messages elsewhere. */
export interface Reach {
  settings?: Changes<QueueSettings> | undefined;
  push?: PushReach | undefined;
}

interface PushReach {
  errorQueue?: string | null | undefined;
  add?: readonly { url: string }[] | undefined;
  replace?: readonly { url: string }[] | undefined;
}

function needsOf(name: string, { settings = {}, push }: Reach): [ScopeRight, string][] {
  const needs: [ScopeRight, string][] = [["manage", name]];
  if (settings.type === "public" || push) needs.push(["read", name]);
  if (settings.principles?.length) needs.push(["consume", name]);
  for (const holder of [settings.deadLetterQueue, push?.errorQueue]) if (holder) needs.push(["manage", holder]);
  for (const { url } of [...(push?.add ?? []), ...(push?.replace ?? [])]) {
    const target = forwardingTargetOf(url);
    if (target !== undefined) needs.push(["post", target]);
  }
  return needs;
}

/**
 * Refuses to create or change a queue so that anyone, the server included, would do what the caller's key cannot.
 * One key must allow all of it, or two narrow keys could join their queues.
 */
export function requireReach(caller: Caller, { application, name }: QueueName, reach: Reach): void {
  const scopes = ownScopes(caller, application);
  if (!scopes.every(isLimited)) return;
  const needs = needsOf(name, reach);
  if (scopes.some((scope) => needs.every((need) => allows(scope, ...need)))) return;
  throw fail.beyondScope(`one key that may ${needs.map(([right, queue]) => `${right} on ${queue}`).join(", and ")}`);
}
