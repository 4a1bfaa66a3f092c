import { hash } from "node:crypto";
import { afterWrite } from "../../model/errors.ts";
import { randomName } from "../../model/ids.ts";
import { DEFAULT_DEDUPE_SECONDS, IDEMPOTENCY_SECONDS } from "../../model/limits.ts";
import type { Queue } from "../../model/records.ts";
import type { Claim, Posted, Posting } from "../../store/store.ts";
import { itemAt, mapConcurrently } from "../../support/collections.ts";
import type { Context } from "../context.ts";
import type { NewMessage } from "./drafts.ts";

const CLAIMS_AT_ONCE = 128;

export interface DedupedPost {
  queue: Queue;
  messages: readonly NewMessage[];
  postings: readonly Posting[];
  fingerprint: string | undefined;
  rememberSeconds: number | undefined;
}

/** The claim that a post asked for, and the one that stands. */
interface Bid {
  key: string;
  wanted: Claim;
  standing: Claim;
}

/**
 * A dedupe key is claimed for a receipt, and the message is then appended under that receipt whoever made the claim.
 * The store writes a receipt and its message together or not at all, so a claim whose server died needs no timeout:
 * the next post simply completes it.
 */
export async function appendDeduped(
  context: Context,
  post: DedupedPost,
  append: (postings: Posting[]) => Promise<Posted[]>,
): Promise<Posted[]> {
  const firsts = firstIndexes(post.messages);
  const distinct = [...new Set(firsts)];
  const bids = await mapConcurrently(distinct, CLAIMS_AT_ONCE, (index) => bid(context, post, index));
  const keepUntil = context.clock.now() + (post.rememberSeconds ?? 0) * 1000;
  const posted = await append(
    distinct.map((index, place) => underClaim(itemAt(post.postings, index), bids[place], keepUntil)),
  );

  // The window runs from when the message was stored, not from an earlier try that stored nothing.
  const completed = bids.filter(
    (each, place): each is Bid =>
      each?.standing.expiresAt !== each?.wanted.expiresAt && !itemAt(posted, place).duplicate,
  );
  await afterWrite(
    mapConcurrently(completed, CLAIMS_AT_ONCE, ({ key, wanted, standing }) =>
      context.store.dedupe.redate(post.queue, key, { ...standing, expiresAt: wanted.expiresAt }),
    ),
  );

  const places = new Map(distinct.map((index, place) => [index, place]));
  return firsts.map((first, index) => {
    const place = places.get(first) as number;
    const answer = itemAt(posted, place);
    // A request that is sent again meets its own claim, and is no duplicate to its sender.
    const isAnothers = bids[place]?.standing.token !== bids[place]?.wanted.token || post.fingerprint === undefined;
    return { ...answer, duplicate: first !== index || (answer.duplicate && isAnothers) };
  });
}

/** The queue with every dedupe window closed. Its claims are out of reach from then on, and expire by themselves. */
export const withoutDedupeKeys = (queue: Queue): Queue => ({ ...queue, dedupeEpoch: (queue.dedupeEpoch ?? 0) + 1 });

/** For each message, the index of the first in the batch with the same key. */
function firstIndexes(messages: readonly NewMessage[]): number[] {
  const firsts = new Map<string, number>();
  return messages.map(({ dedupeKey }, index) => {
    if (dedupeKey === undefined) return index;
    if (!firsts.has(dedupeKey)) firsts.set(dedupeKey, index);
    return firsts.get(dedupeKey) ?? index;
  });
}

async function bid({ store, clock }: Context, post: DedupedPost, index: number): Promise<Bid | undefined> {
  const { dedupeKey, dedupeSeconds = DEFAULT_DEDUPE_SECONDS } = itemAt(post.messages, index);
  if (dedupeKey === undefined) return undefined;
  const { dedupeEpoch } = post.queue;
  const key = dedupeEpoch ? `${dedupeEpoch}\n${dedupeKey}` : dedupeKey;
  const wanted: Claim = {
    token: post.fingerprint === undefined ? randomName(16) : hash("sha256", post.fingerprint + key).slice(0, 32),
    partition: itemAt(post.postings, index).partition,
    expiresAt: clock.now() + dedupeSeconds * 1000,
  };
  return { key, wanted, standing: await store.dedupe.claim(post.queue, key, wanted) };
}

function underClaim(posting: Posting, bid: Bid | undefined, keepUntil: number): Posting {
  if (!bid) return posting;
  const { token, partition } = bid.standing;
  // A receipt outlives its claim, so that a post which met the claim in its last instant still finds it.
  const expiresAt = Math.max(bid.standing.expiresAt, bid.wanted.expiresAt, keepUntil) + IDEMPOTENCY_SECONDS * 1000;
  return { ...posting, partition, receipt: { token, expiresAt, contested: true } };
}
