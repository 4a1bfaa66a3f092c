import { LRUCache } from "lru-cache";

interface Bucket {
  tokens: number;
  filledAt: number;
}

/** Holds each key to a rate, after a burst. A key that has been forgotten starts full. */
export class TokenBuckets {
  private readonly buckets: LRUCache<string, Bucket>;

  constructor(maxKeys: number) {
    this.buckets = new LRUCache({ max: maxKeys });
  }

  tryTake(key: string, perSecond: number, burst = perSecond): boolean {
    const now = performance.now();
    const { tokens, filledAt } = this.buckets.get(key) ?? { tokens: burst, filledAt: now };
    const available = Math.min(burst, tokens + ((now - filledAt) / 1000) * perSecond);
    if (available < 1) return false;
    this.buckets.set(key, { tokens: available - 1, filledAt: now });
    return true;
  }
}
