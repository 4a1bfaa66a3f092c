/** A round in which the hypervisor took more than this share of the CPU says more about its other guests than about us. */
const CALM_STEAL = 0.05;

interface Timed {
  stolen?: number | undefined;
}

const stealIn = (round: readonly Timed[]): number => Math.max(0, ...round.map(({ stolen = 0 }) => stolen));

/**
 * Plays rounds until `count` were calm or the spare ones are used up, and keeps the calmest. A round is kept or dropped
 * whole, and never for how anyone did in it.
 */
export async function calmestRounds<Run extends Timed>(
  count: number,
  spare: number,
  play: (round: number) => Promise<Run[]>,
): Promise<Run[][]> {
  const rounds: Run[][] = [];
  const calmCount = (): number => rounds.filter((round) => stealIn(round) <= CALM_STEAL).length;
  while (calmCount() < count && rounds.length < count + spare) rounds.push(await play(rounds.length));
  const kept = rounds.toSorted((a, b) => stealIn(a) - stealIn(b)).slice(0, count);
  return rounds.filter((round) => kept.includes(round));
}
