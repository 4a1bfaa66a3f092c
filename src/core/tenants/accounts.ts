import { addTo } from "../../support/collections.ts";
import type { Caller } from "./caller.ts";

/**
 * How far an application trusts a caller. `server` is the work that the server does for it unasked, and `unverified` a
 * signed request whose body has yet to arrive.
 */
export type Trust = "owner" | "partner" | "token" | "anonymous" | "unverified" | "server";

/** One application's callers of one level of trust. Every allowance is kept by account, so none can use up another's. */
export interface Account {
  application: string;
  trust: Trust;
  key: string;
}

export const accountFor = (application: string, trust: Trust): Account => ({
  application,
  trust,
  key: `${application} ${trust}`,
});

/** Requests whose credentials have not been checked. No application has an empty name. */
export const UNIDENTIFIED = accountFor("", "anonymous");

function trustIn(application: string, { proofs }: Caller): Trust {
  if (proofs.some(({ principle }) => principle === `app:${application}`)) return "owner";
  if (proofs.some(({ principle }) => principle.startsWith("app:"))) return "partner";
  return proofs.length > 0 ? "token" : "anonymous";
}

export const accountOf = (application: string, caller: Caller): Account =>
  accountFor(application, trustIn(application, caller));

const TRUSTED_SHARE = 7 / 8;
const UNTRUSTED_SHARE = 1 / 2;

/**
 * Divides something scarce with no list of who may want it. An application may hold a fraction of what the others
 * leave, and an account a fraction of what its application's other accounts leave. So a newcomer always finds room.
 */
export class Shares {
  total = 0;
  private readonly held = new Map<string, number>();

  constructor(
    readonly capacity: number,
    private readonly applicationShare: number,
  ) {}

  heldBy({ key }: Account): number {
    return this.held.get(key) ?? 0;
  }

  /** How much more an account may take. Negative if it has more than its share. */
  roomFor(account: Account): number {
    const ofApplication = this.held.get(account.application) ?? 0;
    const ofAccount = this.heldBy(account);
    const applicationLimit = (this.capacity - this.total + ofApplication) * this.applicationShare;
    const share = account.trust === "owner" || account.trust === "server" ? TRUSTED_SHARE : UNTRUSTED_SHARE;
    return (applicationLimit - ofApplication + ofAccount) * share - ofAccount;
  }

  /** A negative amount gives back. */
  add(account: Account, amount: number): void {
    this.total += amount;
    addTo(this.held, account.application, amount);
    addTo(this.held, account.key, amount);
  }
}
