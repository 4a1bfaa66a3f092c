// The records of the catalogue. They are stored as JSON, so a field's name is part of the data format.

import type { Quota } from "./limits.ts";

export interface CatalogRecord {
  name: string;
  /** New at every write, so that a write can be made conditional on the one before. */
  revision: string;
}

/** An OpenID Connect issuer whose ID tokens stand for `bid:` principles. */
export interface Issuer {
  issuer: string;
  audience: string;
  jwksUrl: string;
}

export interface Application extends CatalogRecord {
  createdAt: number;
  /** Signs the browser tokens that this application mints. */
  tokenSecret: string;
  issuer?: Issuer | undefined;
  quota?: Partial<Quota> | undefined;
}

export const SCOPE_RIGHTS = ["post", "read", "consume", "manage"] as const;
export type ScopeRight = (typeof SCOPE_RIGHTS)[number];

/** What a key or a token is limited to. A list that is left out sets no limit. */
export interface Scope {
  rights?: ScopeRight[] | undefined;
  /** Names, and prefixes that end in a star. */
  queues?: string[] | undefined;
}

/** Ends the name of every key that has a scope. */
export const SCOPED_KEY_SUFFIX = ".scoped";

/** Ends the name of every key that signs requests. Its public id comes before. */
export const SIGNING_KEY_SUFFIX = ".signing";

/** An application key. Unless it signs, its `name` comes from the key's SHA-256 hash, and the key is never stored. */
export interface Key extends CatalogRecord {
  application: string;
  createdAt: number;
  scope?: Scope | undefined;
  /** Only a signing key has one, since no signature can be checked against a hash. */
  secret?: string | undefined;
}

export const CONSISTENCIES = ["weak", "strong", "very_strong"] as const;
export type Consistency = (typeof CONSISTENCIES)[number];

export const QUEUE_TYPES = ["user", "public"] as const;
export type QueueType = (typeof QUEUE_TYPES)[number];

/** A message lasts for its TTL, or until every group has finished with it. */
export const RETENTIONS = ["ttl", "until_done"] as const;
export type Retention = (typeof RETENTIONS)[number];

/** Rules for workers. A queue sets them for all its groups, and a group may override them. */
export interface WorkSettings {
  messageTimeoutSeconds?: number | undefined;
  maxReserved?: number | undefined;
  maxReservedPerKey?: number | undefined;
  ratePerSecond?: number | undefined;
  paused?: boolean | undefined;
}

export interface Group extends WorkSettings {
  /** New at each creation. It names the group's ledger. */
  id: string;
  name: string;
  /** When its start was last set, in a queue that keeps messages until done. */
  startedAt?: number | undefined;
}

export interface Subscriber {
  name: string;
  url: string;
  headers: Record<string, string>;
  /** Signs deliveries, as Standard Webhooks describes. */
  secret: string;
}

export const PUSH_TYPES = ["multicast", "unicast"] as const;

export interface Push {
  type: (typeof PUSH_TYPES)[number];
  retries: number;
  retryDelaySeconds: number;
  errorQueue?: string | undefined;
  subscribers: Subscriber[];
}

export interface QueueSettings extends WorkSettings {
  partitions: number;
  type: QueueType;
  consistency: Consistency;
  principles: string[];
  messageTtlSeconds?: number | undefined;
  retention?: Retention | undefined;
  maxSize?: number | undefined;
  deadLetterQueue?: string | undefined;
  maxReservations?: number | undefined;
}

/** What SQS's callers have set on a queue, and core has no setting for. */
export interface SqsSettings {
  /** By SQS's names, and as it shows them. */
  attributes: Record<string, string>;
  tags: Record<string, string>;
  modifiedAt: number;
  purgedAt?: number | undefined;
}

export interface Queue extends CatalogRecord, QueueSettings {
  /** New at each creation, and the key to all the queue's data: a recreated queue cannot reach its predecessor's. */
  id: string;
  /** The id that readers' cursors know it by, if an import had to give it another. */
  firstId?: string | undefined;
  application: string;
  createdAt: number;
  /** The default group exists whether or not it is listed here. Those through which push delivers are listed. */
  groups: Group[];
  push?: Push | undefined;
  /** Recent partition counts, under which a request that is now sent again may have been stored. */
  grownFrom?: { partitions: number; at: number }[] | undefined;
  /** The data centre that orders its writes, unless it is `very_strong`. */
  home?: string | undefined;
  holdsDeadLetters?: boolean | undefined;
  /** Whether its principles came from the queues whose failures it holds, and have not been set by the owner since. */
  inheritsPrinciples?: boolean | undefined;
  /** Whether anyone has ever asked to reserve in the default group. */
  hasWorkers?: boolean | undefined;
  /** Whether it has ever had a message with a blob. */
  hasBlobs?: boolean | undefined;
  /** When it changed to `until_done`. Messages from before were given a shorter TTL. */
  untilDoneSince?: number | undefined;
  /** Its `messageTtlSeconds` before that change. */
  formerTtlSeconds?: number | undefined;
  /** Messages from before this time were never owed to any group but the default one. */
  sharedSince?: number | undefined;
  /** How often its dedupe keys were all forgotten. */
  dedupeEpoch?: number | undefined;
  sqs?: SqsSettings | undefined;
}

/** Fields to change. One that is left out keeps its value, and `null` returns it to its default. */
export type Changes<T> = { [Field in keyof T]?: T[Field] | null | undefined };

export function applyChanges<T extends object>(current: T, changes: Changes<T>, defaults: Partial<T> = {}): T {
  const next = { ...current };
  for (const field of Object.keys(changes) as (keyof T)[]) {
    const value = changes[field];
    if (value !== undefined) next[field] = (value ?? defaults[field]) as T[keyof T];
  }
  return next;
}
