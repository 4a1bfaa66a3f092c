// A quorum read can be answered by one replica before two commits, and by another that has the later one alone.

import { Client } from "cassandra-driver";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { MessageId } from "../../../src/model/ids.ts";
import type { Statement } from "../../../src/store/cassandra/session.ts";
import { cassandra } from "../../helpers/stores.ts";
import { bodiesIn, Log, newQueue, numbers, storeForSuite } from "../fixture.ts";

const DAY = 86_400;

type Commit = () => Promise<unknown>;

/** Keeps a copy of a log's runs under another queue's id, as a replica that can be made to miss a commit. */
function laggingReplicaOf({ queue }: Log) {
  const copy = newQueue();
  const inCopy = (params: unknown[]) => params.map((value) => (value === queue.id ? copy.id : value));
  let isMissing = false;
  let overlap: { query: string; missed: Commit; taken: Commit } | undefined;

  const { batch, execute } = Client.prototype;
  const batches = vi.spyOn(Client.prototype, "batch").mockImplementation(async function (this: Client, ...args) {
    const [_head, _marker, ...rows] = args[0] as Statement[];
    for (const { query, params } of isMissing ? [] : rows) await this.execute(query, inCopy(params), { prepare: true });
    return Reflect.apply(batch, this, args);
  });
  const queries = vi.spyOn(Client.prototype, "execute").mockImplementation(async function (this: Client, ...args) {
    if (overlap && args[0].includes(overlap.query)) {
      const { missed, taken } = overlap;
      [overlap, isMissing] = [undefined, true];
      await missed();
      isMissing = false;
      await taken();
      args[1] = inCopy(args[1] as unknown[]);
    }
    return Reflect.apply(execute, this, args);
  });
  onTestFinished(() => batches.mockRestore());
  onTestFinished(() => queries.mockRestore());

  return {
    /** It answers the next query with this text, having missed one commit and taken the next. */
    answer(query: string, missed: Commit, taken: Commit): void {
      overlap = { query, missed, taken };
    },
  };
}

type Change = (log: Log, ids: MessageId[]) => Promise<unknown>;

describe.each(cassandra ? [cassandra] : [])("$name", (kind) => {
  const suite = storeForSuite(kind);
  const other = storeForSuite({ url: () => suite.url });

  async function twoRuns(ttlSeconds: number) {
    const log = new Log(suite);
    const replica = laggingReplicaOf(log);
    const before = await log.append(["a", "b"]);
    const ids = await log.append(numbers(5), { ttlSeconds });
    return { log, writer: new Log(other, log.queue), replica, before, ids };
  }

  describe.each<[string, number, Change, string[]]>([
    ["marks a part", 3600, (log, ids) => log.remove([ids[3]]), ["0", "1", "new", "4"]],
    ["rewrites a part", 11 * DAY, (log, ids) => log.remove([ids[3]]), ["0", "1", "new", "4"]],
    ["empties a part", 3600, (log, ids) => log.remove(ids.slice(3)), ["0", "1", "new"]],
    ["replaces the last part", 3600, (log, ids) => log.put(ids.slice(3), "x"), ["0", "1", "new", "x", "x"]],
    ["replaces the first part", 3600, (log, ids) => log.put(ids.slice(0, 2), "x"), ["x", "x", "new", "3", "4"]],
  ])("after a split, and a commit that %s", (_name, ttlSeconds, change, bodies) => {
    async function overlapped(query: string) {
      const { log, writer, replica, before, ids } = await twoRuns(ttlSeconds);
      replica.answer(
        query,
        () => writer.put([ids[2]], "new"),
        () => change(writer, ids),
      );
      return { log, before };
    }

    test("a read that sees only that commit looks again", async () => {
      const { log, before } = await overlapped("TTL(run)");
      expect(await log.bodies({ after: before[1] })).toEqual(bodies);
    });

    test("so does a count", async () => {
      const { log, before } = await overlapped("sum(live)");
      expect(await log.count(before[0])).toBe(1 + bodies.length);
    });
  });

  test.each<[string, (log: Log, after: MessageId, ids: MessageId[]) => Promise<unknown>]>([
    ["a read", (log, after) => log.bodies({ after })],
    ["a descending read", (log, after) => log.bodies({ after, descending: true })],
    ["a read by id", async (log, _, ids) => bodiesIn(await log.get(ids))],
  ])("%s that sees a bitmap beside what its run was before a rewrite looks again", async (_name, read) => {
    const { log, writer, replica, before, ids } = await twoRuns(3600);
    await writer.remove([ids[0]]);
    replica.answer(
      "TTL(run)",
      () => writer.put(ids.slice(1), "new"),
      () => writer.remove([ids[4]]),
    );
    expect(await read(log, before[1], ids)).toEqual(["new", "new", "new"]);
  });
});
