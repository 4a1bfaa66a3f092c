import { hash, randomBytes } from "node:crypto";
import { fail } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import { applicationNameFault } from "../../model/names.ts";
import {
  type Application,
  type CatalogRecord,
  type Key,
  SCOPED_KEY_SUFFIX,
  type Scope,
  SIGNING_KEY_SUFFIX,
} from "../../model/records.ts";
import { CONFLICT, retryConflicts } from "../../store/conflicts.ts";
import type { Collection, RecordPage } from "../../store/store.ts";
import { rememberingLast } from "../../support/memo.ts";
import type { Context } from "../context.ts";
import { RecordCache } from "../record-cache.ts";
import { topics } from "../signals.ts";
import type { Proof } from "./caller.ts";
import { EVERYTHING, isLimited } from "./scopes.ts";

const LISTING_PAGE = 1000;

/** Keys are random, so a fast hash without salt gives away nothing. */
const hashOf = rememberingLast((key: string) => hash("sha256", key, "hex"));

const SCOPED_KEY_PREFIX = "scoped_";
const STORED_KEY = new RegExp(`^(${SCOPED_KEY_PREFIX})?[0-9a-f]{32}$`);

export const isScopedKey = (key: string): boolean => key.startsWith(SCOPED_KEY_PREFIX) && STORED_KEY.test(key);

/**
 * Version 1 ignores scopes, and honours any record that is named by the hash of what a caller sends. So a scoped key's
 * record has a name that is the hash of nothing.
 */
const recordNameOf = (key: string): string =>
  isScopedKey(key) ? hashOf(key).slice(0, -SCOPED_KEY_SUFFIX.length) + SCOPED_KEY_SUFFIX : hashOf(key);

/** As long as AWS's ids, and in capitals like them. */
const SIGNING_KEY_ID = /^PH[0-9A-F]{18}$/;

/** A handle for a key that is safe to show. */
export const keyIdOf = ({ name }: Pick<Key, "name">): string =>
  name.slice(0, name.endsWith(SIGNING_KEY_SUFFIX) ? -SIGNING_KEY_SUFFIX.length : 12);

export const proofOf = ({ application, scope = EVERYTHING }: Key): Proof => ({
  principle: `app:${application}`,
  scope,
});

/** Every record of a collection, a page at a time. */
export async function* everyRecord<T extends CatalogRecord>(collection: Collection<T>): AsyncGenerator<T> {
  for (let from: string | undefined = ""; from !== undefined; ) {
    const page: RecordPage<T> = await collection.list(from, LISTING_PAGE);
    yield* page.records;
    from = page.next;
  }
}

/** The tenants, and the keys that prove to be one. */
export class Applications {
  private readonly applications = new RecordCache<Application>();
  private readonly keys = new RecordCache<Key>();
  /** Keys from the configuration, by hash. They are never stored, so taking one out of the file revokes it. */
  private readonly configuredKeys = new Map<string, string>();

  constructor(private readonly context: Context) {
    context.signals.observe((news) => {
      if (news !== "everything" && !news.includes(topics.access)) return;
      this.applications.clear();
      this.keys.clear();
    });
  }

  async get(name: string): Promise<Application> {
    const application = await this.applications.get(name, async () =>
      applicationNameFault(name) ? undefined : this.context.store.applications.get(name, "nearest"),
    );
    if (!application) throw fail.unknownApplication();
    return application;
  }

  /** Tells a key from a token, where either may be sent. It does not say that the key is valid. */
  isKey(secret: string): boolean {
    return STORED_KEY.test(secret) || this.configuredKeys.has(hashOf(secret));
  }

  /** Whose a key is, and what it is limited to. */
  async verify(key: string): Promise<Proof> {
    const configured = this.configuredKeys.get(hashOf(key));
    if (configured !== undefined) return { principle: `app:${configured}`, scope: EVERYTHING };
    const record = await this.storedKey(recordNameOf(key));
    if (!record) throw fail.unknownKey();
    return proofOf(record);
  }

  /** The id is public, and proves nothing until a signature has been checked against the secret. */
  async signingKey(id: string): Promise<Key & { secret: string }> {
    const record = SIGNING_KEY_ID.test(id) ? await this.storedKey(id + SIGNING_KEY_SUFFIX) : undefined;
    if (record?.secret === undefined) throw fail.unknownKey();
    return record as Key & { secret: string };
  }

  list(): AsyncGenerator<Application> {
    return everyRecord(this.context.store.applications);
  }

  /** False if the application already existed. */
  async create(name: string): Promise<boolean> {
    const fault = applicationNameFault(name);
    if (fault) throw fail.field("application", fault);
    const { store, clock } = this.context;
    if (await store.applications.get(name, "nearest")) return false;
    const application = { name, revision: randomName(), createdAt: clock.now(), tokenSecret: randomName(32) };
    return store.applications.swap(name, undefined, application);
  }

  async update(name: string, change: (current: Application) => Application): Promise<void> {
    const { applications } = this.context.store;
    await retryConflicts(async () => {
      const current = await applications.get(name);
      if (!current) throw fail.unknownApplication();
      return (await applications.swap(name, current, { ...change(current), revision: randomName() })) || CONFLICT;
    });
    await this.announceChange();
  }

  /** Honours keys from the configuration, and creates their applications. */
  async configure(keysByApplication: Readonly<Record<string, readonly string[]>>): Promise<void> {
    for (const [application, keys] of Object.entries(keysByApplication)) {
      await this.create(application);
      for (const key of keys) {
        const other = this.configuredKeys.get(hashOf(key)) ?? application;
        if (other !== application) throw fail.field("application_keys", `${other} and ${application} share a key`);
        this.configuredKeys.set(hashOf(key), application);
      }
    }
  }

  /** Makes a key. This is the only time that it can be seen. */
  async createKey(application: string, scope: Scope = EVERYTHING): Promise<{ key: string; id: string }> {
    const key = (isLimited(scope) ? SCOPED_KEY_PREFIX : "") + randomBytes(16).toString("hex");
    return { key, id: await this.addKey(application, scope, { name: recordNameOf(key) }) };
  }

  /** Makes a key that signs requests, and is never sent itself. */
  async createSigningKey(application: string, scope: Scope = EVERYTHING): Promise<{ secret: string; id: string }> {
    const name = `PH${randomName(9).toUpperCase()}${SIGNING_KEY_SUFFIX}`;
    const secret = randomName(20);
    return { secret, id: await this.addKey(application, scope, { name, secret }) };
  }

  async listKeys(application?: string): Promise<Key[]> {
    if (application !== undefined) await this.get(application);
    const keys: Key[] = [];
    for await (const key of everyRecord(this.context.store.keys)) {
      if (application === undefined || key.application === application) keys.push(key);
    }
    return keys;
  }

  /** Revokes keys, and resolves once no server honours them. */
  async revoke(keys: readonly Key[]): Promise<void> {
    for (const key of keys) await this.context.store.keys.swap(key.name, key, undefined);
    await this.announceChange();
  }

  /** Ends every token that the application has minted. */
  revokeTokens(name: string): Promise<void> {
    return this.update(name, (current) => ({ ...current, tokenSecret: randomName(32) }));
  }

  /** Finds a stored key by its id, or by the key itself. */
  async findKey(idOrKey: string): Promise<Key | undefined> {
    const { keys } = this.context.store;
    const [next] = (await keys.list(idOrKey, 1)).records;
    return next && keyIdOf(next) === idOrKey ? next : keys.get(recordNameOf(idOrKey));
  }

  private storedKey(name: string): Promise<Key | undefined> {
    return this.keys.get(name, () => this.context.store.keys.get(name, "nearest"));
  }

  /** Returns its id. */
  private async addKey(application: string, scope: Scope, identity: Pick<Key, "name" | "secret">): Promise<string> {
    await this.get(application);
    const { store, clock } = this.context;
    const record: Key = { ...identity, revision: randomName(), application, createdAt: clock.now() };
    if (isLimited(scope)) record.scope = scope;
    await store.keys.swap(record.name, undefined, record);
    return keyIdOf(record);
  }

  private async announceChange(): Promise<void> {
    this.context.signals.notify(topics.access);
    await this.context.outlastCaches();
  }
}
