import { type BlobRecord, blobNameOf, type Holder } from "../../model/blob.ts";
import { fail } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import { CONFLICT, retryConflicts } from "../../store/conflicts.ts";
import type { Context } from "../context.ts";
import { NEVER } from "../timers.ts";

/** Longer than any step of a post or an upload. What a dead server left is cleared up after this. */
export const LEASE_MS = 15 * 60_000;
/** The application of the timers that end leases. No real one has a space in its name. */
const LEASES = "blob leases";

/**
 * Gives the record that should replace the current one, or the current one itself to leave it. It may be given its own
 * result again, when a store cannot tell that a swap was made.
 */
type Edit = (current: BlobRecord | undefined) => BlobRecord | undefined;

/** A blob's record alone decides whether it lives: it does while it has a holder or a lease. */
export class BlobRecords {
  constructor(private readonly context: Context) {
    context.timers.divert(LEASES, async (name) => (await this.removeIfUnused(name))?.leasedUntil ?? NEVER);
  }

  /** The record of a blob that is whole, and is not being removed. */
  async find(application: string, id: string): Promise<BlobRecord | undefined> {
    const record = await this.context.store.blobs.get(blobNameOf(application, id));
    return record?.whole && !record.isDying ? record : undefined;
  }

  /** Has some server look at a blob when its lease ends. Call it before the record is given that lease. */
  expectEnd(name: string, leasedUntil: number): Promise<void> {
    return this.context.timers.set({ application: LEASES, name }, leasedUntil);
  }

  /** The first holder takes the place of the lease. */
  async addHolders(application: string, id: string, holders: readonly Holder[], maxHolders: number): Promise<void> {
    await this.edit(blobNameOf(application, id), (record) => {
      if (!record?.whole || record.isDying) throw fail.unknownBlob();
      const known = new Set(record.holders.map(({ key }) => key));
      const all = [...record.holders, ...holders.filter(({ key }) => !known.has(key))];
      if (all.length === known.size && !record.leasedUntil) return record;
      if (all.length > Math.max(known.size, maxHolders)) throw fail.tooManyReferences(maxHolders);
      return { ...record, leasedUntil: undefined, holders: all };
    });
  }

  /** It writes even if there are no such holders, so that a swap to add them, whose outcome was unknown, cannot land later. */
  async removeHolders(application: string, id: string, keys: readonly string[]): Promise<void> {
    await this.removeIfUnused(blobNameOf(application, id), (record) => ({
      ...record,
      holders: record.holders.filter((holder) => !keys.includes(holder.key)),
    }));
  }

  /** For an import that is run again. Of a blob that is not whole, it leaves nothing. */
  async leaseIfWhole(name: string, until: number): Promise<boolean> {
    await this.expectEnd(name, until);
    const leased = await this.removeIfUnused(name, (record) => ({ ...record, leasedUntil: record.whole && until }));
    return leased !== undefined;
  }

  async endLease(name: string): Promise<void> {
    await this.removeIfUnused(name, (record) => (record.leasedUntil ? { ...record, leasedUntil: undefined } : record));
  }

  edit(name: string, edit: Edit): Promise<BlobRecord | undefined> {
    const { blobs } = this.context.store;
    return retryConflicts(async () => {
      const current = await blobs.get(name, "settled");
      const edited = edit(current);
      if (edited === current) return current;
      const next = edited && { ...edited, revision: randomName() };
      return (await blobs.swap(name, current, next)) ? next : CONFLICT;
    });
  }

  /**
   * Makes a change, and returns the record if the blob outlives it. The swap that leaves a blob unused also marks it, so
   * no holder can come between. The record goes last, so a removal that is cut short can be run again.
   */
  private async removeIfUnused(
    name: string,
    change: (record: BlobRecord) => BlobRecord = (record) => record,
  ): Promise<BlobRecord | undefined> {
    const { store, clock } = this.context;
    const record = await this.edit(name, (current) => {
      if (!current || current.isDying) return current;
      const next = change(current);
      if ((next.leasedUntil ?? 0) > clock.now()) return next;
      if (next.holders.length === 0) return { ...next, isDying: true };
      return next.leasedUntil ? { ...next, leasedUntil: undefined } : next;
    });
    if (!record?.isDying) return record;
    await store.blobs.removeChunks(record.content, record.chunks);
    await this.edit(name, (current) => (current?.content === record.content ? undefined : current));
    return undefined;
  }
}
