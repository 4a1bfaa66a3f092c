import type { Queue } from "../../model/records.ts";
import { every } from "../../support/timing.ts";
import type { Work } from "./work.ts";

/**
 * Keeps a reservation from lapsing while the server itself sends its message, which for a blob can take any time. The
 * task's signal aborts if the reservation is lost all the same.
 */
export async function whileRenewing<T>(
  work: Work,
  { queue, reservationId, seconds }: { queue: Queue; reservationId: string; seconds: number },
  task: (lost: AbortSignal) => Promise<T>,
): Promise<T> {
  const lost = new AbortController();
  const stop = every((seconds * 1000) / 4, async () => {
    // The next try may find the store back.
    const stale = await work.touch(queue, [reservationId], { timeoutSeconds: seconds }).catch(() => []);
    if (stale.length > 0) lost.abort();
  });
  try {
    return await task(lost.signal);
  } finally {
    await stop();
  }
}
