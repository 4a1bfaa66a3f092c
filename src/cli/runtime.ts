import { setFlagsFromString } from "node:v8";

/** glibc keeps twice as much free memory as the largest block that has been freed. */
const FREED_BLOCK_BYTES = 16 * 2 ** 20;

/** Suits the runtime to a process that is only a server. A program that embeds one keeps its own settings. */
export function tuneRuntime(): void {
  // Requests outlive a collection while they wait for a commit, and V8 would then make all later ones in the old space.
  setFlagsFromString("--no-allocation-site-pretenuring");
  // On a machine with much memory the heap would grow to four times what is live before it was collected.
  setFlagsFromString("--heap-growing-percent=60");
  // Otherwise each collection of answers gives their memory back, and a fifth of a read's time goes on faulting it in.
  Buffer.allocUnsafeSlow(FREED_BLOCK_BYTES);
}
