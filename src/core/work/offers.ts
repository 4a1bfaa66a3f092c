import type { StoredMessage } from "../../model/message.ts";
import type { Entry } from "./ledger/entry.ts";
import { COMMIT_BYTES, type Transaction, withMessages } from "./transaction.ts";

/**
 * The keyed messages that one reservation may take from one partition, in turn. Taking one may put its key's next on
 * offer, so it works out ahead which those will be, and fetches their messages together.
 */
export class Offers {
  /** The soonest is last. */
  private upcoming: Entry[] = [];
  private fetched = new Map<string, StoredMessage | undefined>();
  /** Planning again only after a success bounds the work on a long run of messages that are gone. */
  private mayPlan = true;

  constructor(
    private readonly tx: Transaction,
    private readonly partition: number,
  ) {}

  /** The entry whose turn it is, which stays so until it is changed. `wanted` is how many may yet be taken. */
  async peek(wanted: number): Promise<Entry | undefined> {
    const { ledger } = this.tx;
    while (ledger.progressIn(this.partition).offered) {
      if (this.upcoming.length === 0 && this.mayPlan) {
        this.upcoming = (await ledger.keys.upcoming(this.partition, wanted, COMMIT_BYTES)).reverse();
        this.mayPlan = false;
      }
      const planned = this.upcoming.at(-1);
      if (!planned) break;
      const entry = await ledger.keys.confirmOffer(planned.key);
      if (entry) return entry;
      this.upcoming.pop();
    }
    return undefined;
  }

  /** Moves on from the entry that `peek` gave, and returns its message unless that is gone. */
  async take({ key }: Entry): Promise<StoredMessage | undefined> {
    if (!this.fetched.has(key)) {
      const { value: run = [] } = await withMessages(this.tx, this.upcoming.toReversed()).next();
      this.fetched = new Map(run.map(([entry, message]) => [entry.key, message]));
    }
    this.upcoming.pop();
    const message = this.fetched.get(key);
    if (message && !message.isDamaged) this.mayPlan = true;
    return message;
  }
}
