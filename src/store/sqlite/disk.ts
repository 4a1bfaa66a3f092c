import { accessSync, constants, realpathSync, statfsSync, statSync } from "node:fs";
import type { Database } from "better-sqlite3";
import { diskFull, readOnly } from "./failures.ts";

/** Deleting needs room too, in the write-ahead log. New messages leave this much, or a quarter of a smaller disk. */
const RESERVE_BYTES = 16 * 2 ** 20;
/** With this much free, nothing that a commit can add comes near the reserve. */
const AMPLE_BYTES = 2 ** 30;
const MAX_IDLE_LOG_BYTES = 2 ** 20;
/** How much of what is left of the reserve one write may add to the file. Large ones fail first, and small ones go on. */
const SHARE_OF_RESERVE = 1 / 16;

interface Space {
  /** Free on the disk, less what the file has yet to grow by when the log is copied into it. */
  free: number;
  /** Free pages inside the file. */
  reusable: number;
  reserve: number;
}

const UNLIMITED: Space = { free: Number.POSITIVE_INFINITY, reusable: 0, reserve: 0 };

/** Keeps a database from filling its disk so far that nothing could be deleted from it. */
export class Disk {
  /** Undefined for a database in memory. */
  readonly path: string | undefined;
  private space = UNLIMITED;
  /** Whether a reader in another process kept the log from being emptied. */
  private isLogHeld = false;

  constructor(private readonly database: Database) {
    this.path = database.memory ? undefined : realpathSync(database.name);
  }

  get isAmple(): boolean {
    return this.space.free >= AMPLE_BYTES;
  }

  /** Whether the last measurement found the reserve near. */
  get isLow(): boolean {
    return this.space.free < 2 * this.space.reserve;
  }

  /** Whether writes that add little, such as a worker's progress, may still go into the reserve. */
  get hasSomeRoom(): boolean {
    return this.space.free >= this.space.reserve / 4;
  }

  /** Whether deletes may go on. A log that grew until the file could not take it in would never be emptied. */
  get hasRoomToDelete(): boolean {
    return this.hasSomeRoom || !this.isLogHeld;
  }

  measure(): void {
    try {
      this.space = this.path === undefined ? UNLIMITED : this.spaceAt(this.path);
    } catch {
      // The file was moved, or its file system will not say. SQLite still reports a write that does not fit.
      this.space = UNLIMITED;
    }
  }

  /** Counts new data against the last measurement. It goes into the log first, and then into the file. */
  take(bytes: number): void {
    const { free, reusable, reserve } = this.space;
    const growth = Math.max(0, bytes - reusable);
    // A file that cannot shrink must still be able to fill its own free pages.
    if (free - bytes - growth < (growth === 0 && reusable > reserve ? reserve / 2 : reserve)) throw diskFull();
    this.space = { ...this.space, free: free - bytes - growth, reusable: reusable - (bytes - growth) };
  }

  /**
   * Makes a change that may go into the reserve, and throws if it took too much. A group's progress can add an entry for
   * every delayed message, and a delete rewrites the rest of a run from version 1 in a larger form.
   */
  sparingly<T>(change: () => T): T {
    if (this.space.reserve === 0) return change();
    const before = this.bytesOf("page_count");
    const result = change();
    const growth = this.bytesOf("page_count") - before;
    if (growth <= 0) return result;
    const { free, reserve } = this.space;
    if (free - 2 * growth < reserve && growth > (free - reserve / 4) * SHARE_OF_RESERVE) throw diskFull();
    this.space = { ...this.space, free: free - 2 * growth };
    return result;
  }

  /** Throws if the system has made the file read-only. A mere change of mode does not affect a file that is open. */
  checkWritable(): void {
    try {
      if (this.path !== undefined) accessSync(this.path, constants.W_OK);
    } catch (error) {
      if (["EROFS", "EPERM"].includes((error as NodeJS.ErrnoException).code ?? "")) throw readOnly(error);
    }
  }

  /**
   * Copies the log into the file and empties it, where that gives space back. Only then does a file shrink. It does
   * nothing while another process is reading.
   */
  giveBack(isIdle: boolean): void {
    if (this.path === undefined) return;
    const maxLogBytes = this.isLow ? this.space.reserve / 8 : isIdle ? MAX_IDLE_LOG_BYTES : Number.POSITIVE_INFINITY;
    const owed = this.bytesOf("page_count") - sizeOfFile(this.path);
    // Near the reserve the file takes what it is owed at once, since a write that fails leaves the log as large as it got.
    const isDue = sizeOfFile(`${this.path}-wal`) > maxLogBytes || owed < 0 || (owed > 0 && this.isLow);
    // Cleared first, so that a checkpoint that fails for want of room leaves deletes free to make some.
    this.isLogHeld = false;
    // A busy store with ample room leaves it to the next checkpoint, which does not hold up the event loop.
    if (!isIdle && this.isAmple) return;
    // A log that has to grow again makes every sync slower, so a busy store with room keeps its log's length.
    const mode = isIdle || this.isLow ? "TRUNCATE" : "PASSIVE";
    if (isDue) this.isLogHeld = this.database.pragma(`wal_checkpoint(${mode})`, { simple: true }) !== 0;
  }

  private spaceAt(path: string): Space {
    const { bavail, blocks, bsize } = statfsSync(path);
    const free = bavail * bsize;
    if (blocks === 0) return UNLIMITED;
    if (free >= AMPLE_BYTES) return { ...UNLIMITED, free };
    return {
      free: free - Math.max(0, this.bytesOf("page_count") - sizeOfFile(path)),
      reusable: this.bytesOf("freelist_count"),
      reserve: Math.min(RESERVE_BYTES, (blocks * bsize) / 4),
    };
  }

  private bytesOf(pages: "page_count" | "freelist_count"): number {
    const number = (pragma: string): number => Number(this.database.pragma(pragma, { simple: true }));
    return number(pages) * number("page_size");
  }
}

const sizeOfFile = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;
