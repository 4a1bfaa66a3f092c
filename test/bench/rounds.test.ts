import { expect, test } from "vitest";
import { calmestRounds } from "../../bench/rounds.ts";

async function keptOf(steals: (number | undefined)[][]) {
  let played = 0;
  const rounds = await calmestRounds(2, 2, async (round) => {
    played++;
    return steals[round].map((stolen) => ({ stolen, round }));
  });
  return { played, kept: rounds.map(([{ round }]) => round) };
}

test("a calm machine, or one that cannot tell, plays no extra round", async () => {
  expect(await keptOf([[0.01], [undefined], [0]])).toEqual({ played: 2, kept: [0, 1] });
});

test("a round is played again if any of its runs was disturbed", async () => {
  expect(await keptOf([[0, 0.2], [0.04, 0], [0, 0], [0]])).toEqual({ played: 3, kept: [1, 2] });
});

test("a machine that is never calm gives its calmest rounds once the spare ones are used up", async () => {
  expect(await keptOf([[0.3], [0.2], [0.4], [0.1], [0]])).toEqual({ played: 4, kept: [1, 3] });
});
