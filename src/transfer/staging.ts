import { ReferenceLedger } from "../core/blobs/reference-ledger.ts";
import { sweepTimerOf } from "../core/blobs/sweep-timers.ts";
import type { Core } from "../core/core.ts";
import { topics } from "../core/signals.ts";
import { everyRecord } from "../core/tenants/applications.ts";
import { isWorked, ledgersOf } from "../core/work/group-rules.ts";
import { randomName } from "../model/ids.ts";
import type { Application, Key, Queue } from "../model/records.ts";
import { CONFLICT, retryConflicts } from "../store/conflicts.ts";
import type { Collection } from "../store/store.ts";
import { mapConcurrently } from "../support/collections.ts";
import { withTaskPool } from "../support/task-pool.ts";
import { QueueIds } from "./queue-ids.ts";

const AT_ONCE = 64;

/** An application's record says which export it came from, which is how an import knows its own work. */
type Imported = Application & { imported?: { exportId: string; finished: boolean } };

/**
 * Keeps an import's applications, keys and queues out of sight until all of its data is stored. Until then no server
 * can touch that data, so a later run of the same export is free to write it again. What other exports have staged
 * is kept apart, and discarded by the one that is published.
 */
export class Staging {
  private readonly applications = new Map<string, { record: Application; keys: Key[] }>();
  /** Whether an earlier run stored all the data and began to publish. Servers may be using that data now. */
  isDataStored = false;
  readonly ids: QueueIds;

  constructor(
    private readonly core: Core,
    private readonly exportId: string,
    private readonly replaceEmpty: boolean,
  ) {
    this.ids = new QueueIds(core.store, exportId);
  }

  async addApplication(record: Application): Promise<void> {
    if (this.isOurs(await this.occupantOf(record))) this.isDataStored = true;
    this.applications.set(record.name, { record, keys: [] });
    const staged = this.stagedQueuesOf(record.name);
    if ((await staged.count()) === 0) return;
    // Version 1 staged a queue under its bare name, and did not claim its id.
    for await (const { name, id, revision } of everyRecord(staged)) {
      if (!name.includes("/")) await this.ids.claim(id, revision);
    }
  }

  async addKey(key: Key): Promise<void> {
    const owner = (await this.core.store.keys.get(key.name))?.application ?? key.application;
    if (owner !== key.application) throw new Error(`A key of ${key.application} belongs to ${owner} in this store.`);
    this.applications.get(key.application)?.keys.push(key);
  }

  async addQueue(queue: Queue): Promise<void> {
    const staged = this.stagedQueuesOf(queue.application);
    const id = await this.ids.of(queue.id);
    const firstId = queue.firstId ?? (id === queue.id ? undefined : queue.id);
    const name = `${this.exportId}/${queue.name}`;
    await retryConflicts(async () => {
      const record = { ...queue, id, firstId, name, revision: this.exportId };
      return (await staged.swap(name, await staged.get(name), record)) || CONFLICT;
    });
  }

  /** Brings everything into sight. False if an earlier run had done it all. */
  async publish(): Promise<boolean> {
    const outcomes: boolean[] = [];
    for (const { record, keys } of this.applications.values())
      outcomes.push(await this.publishApplication(record, keys));
    this.core.signals.notify(topics.access);
    return outcomes.includes(true);
  }

  /** Keys come last, so that the application's clients do not find some of its queues missing. */
  private async publishApplication(record: Application, keys: readonly Key[]): Promise<boolean> {
    const { store } = this.core;
    const occupant = await this.occupantOf(record);
    if (this.isOurs(occupant)) {
      if (occupant?.imported?.finished) return false;
    } else await this.install(record, occupant);

    const staged = this.stagedQueuesOf(record.name);
    await withTaskPool(AT_ONCE, async (submit) => {
      for await (const queue of everyRecord(staged)) {
        await submit(queue.name, 1, async () => {
          const name = queue.name.slice(queue.name.indexOf("/") + 1);
          await (queue.revision === this.exportId ? this.publishQueue({ ...queue, name }) : this.discard(queue));
          await staged.swap(queue.name, queue, undefined);
        });
      }
    });
    await mapConcurrently(keys, AT_ONCE, (key) => store.keys.swap(key.name, undefined, key));
    await retryConflicts(async () => {
      const current = (await store.applications.get(record.name)) ?? record;
      return (await store.applications.swap(record.name, current, this.marked(current, true))) || CONFLICT;
    });
    return true;
  }

  private async install(record: Application, occupant: Application | undefined): Promise<void> {
    const { store, applications, outlastCaches } = this.core;
    if (occupant) await applications.revoke(await applications.listKeys(record.name));
    if (!(await store.applications.swap(record.name, occupant, this.marked(record, false)))) {
      throw new Error(`The application ${record.name} was changed during the import. Run the import again.`);
    }
    // The replaced application's tokens must be dead everywhere before there is anything to read.
    if (occupant) await outlastCaches();
  }

  private async publishQueue(queue: Queue): Promise<void> {
    const queues = this.core.store.queuesOf(queue.application);
    const hasBlobs = (await new ReferenceLedger(this.core.store.ledgers, queue.id).exists()) || undefined;
    const isNew = await queues.swap(queue.name, undefined, { ...queue, hasBlobs, revision: randomName() });
    if (!isNew && (await queues.get(queue.name))?.id !== queue.id) {
      throw new Error(
        `A different queue ${queue.application}/${queue.name} was created during the import. ` +
          "Delete it, and run the import again.",
      );
    }
    const hasSchedules = async (): Promise<boolean> => (await this.core.schedules.list(queue)).length > 0;
    const isMoving = async (): Promise<boolean> => (await this.core.moves.list(queue))[0]?.state === "running";
    if (isWorked(queue) || (await hasSchedules()) || (await isMoving())) await this.core.timers.set(queue);
    if (hasBlobs) await this.core.timers.set(sweepTimerOf(queue));
  }

  /** The application that has this name in the store. It throws unless the import may take the name. */
  private async occupantOf({ name, createdAt }: Application): Promise<Imported | undefined> {
    const { store } = this.core;
    const occupant: Imported | undefined = await store.applications.get(name);
    if (!occupant || this.isOurs(occupant)) return occupant;
    const refuse = (reason: string): Error => new Error(`The store already has an application ${name}, ${reason}.`);
    if (occupant.createdAt === createdAt) {
      throw refuse("which is the exported one at another moment. An import never merges: use an empty store");
    }
    const [queue] = (await store.queuesOf(name).list("", 1)).records;
    if (queue) throw refuse(`with queues such as ${queue.name}. An import never merges: use an empty store`);
    if (!this.replaceEmpty) throw refuse("with no queues. To replace it and revoke its keys, add --replace-empty");
    return occupant;
  }

  /** Drops what an interrupted import of some other export left behind. */
  private async discard(queue: Queue): Promise<void> {
    const { store } = this.core;
    if (await new ReferenceLedger(store.ledgers, queue.id).exists()) await this.core.timers.set(sweepTimerOf(queue));
    await store.discard(queue);
    for (const ledger of ledgersOf(queue)) await store.ledgers.drop(queue, ledger);
  }

  /** Named `EXPORT/QUEUE`. No application can have a space in its name, so no request can reach this collection. */
  private stagedQueuesOf(application: string): Collection<Queue> {
    return this.core.store.queuesOf(`importing ${application}`);
  }

  private isOurs(application: Imported | undefined): boolean {
    return application?.imported?.exportId === this.exportId;
  }

  private marked(application: Application, finished: boolean): Imported {
    return { ...application, revision: randomName(), imported: { exportId: this.exportId, finished } };
  }
}
