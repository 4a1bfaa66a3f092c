import type { Client, types } from "cassandra-driver";
import { fail } from "../../model/errors.ts";
import { endOfTurn, sleep } from "../../support/timing.ts";
import type { CassandraDatacenters } from "./datacenters.ts";
import { hadNoEffect, isOurFault, unavailable, wasAborted } from "./failures.ts";
import { isSerial, type Level, type Levels } from "./levels.ts";

const MAX_QUEUED = 20_000;
const MAX_QUEUED_MS = 5000;
const READ_PATIENCE_MS = 8000;
const WRITE_PATIENCE_MS = 12_000;
/** Just over Cassandra's own five seconds, so that its more telling timeout normally comes first. */
const LONGEST_TRY_MS = 6000;
const SHORTEST_TRY_MS = 1000;
const PAGE_ROWS = 5000;

/** Cassandra's TTLs can fire early and follow its own clock, so they only clear up. Our stored deadlines decide. */
export const nativeTtl = (expiresAt: number, now: number): number =>
  Math.max(0, Math.ceil((expiresAt - now) / 1000)) + 60;

export interface Statement {
  query: string;
  params: unknown[];
}

export interface Verdict<Row> {
  applied: boolean;
  /** If the write was not applied, the values that its condition met. */
  row: Partial<Row>;
  /** Whether an earlier try had an unknown result. It may be what this try's condition met. */
  retried: boolean;
}

const timeoutBefore = (deadline: number): number =>
  Math.round(Math.min(LONGEST_TRY_MS, Math.max(SHORTEST_TRY_MS, deadline - performance.now())));

const backOff = (tries: number): Promise<void> => sleep(Math.random() * Math.min(250, 10 * 2 ** tries));

/** Sends prepared statements, a bounded number at a time, and turns the driver's errors into honest Failures. */
export class Session {
  constructor(private readonly datacenters: CassandraDatacenters) {}

  /** Every row, so the query must bound them. A page may be short, or empty, and still not be the last. */
  async read<Row>(query: string, params: unknown[], level: Level): Promise<Row[]> {
    let page = await this.readPage(query, params, level, undefined);
    let rows = page.rows as Row[];
    while (page.pageState) {
      page = await this.readPage(query, params, level, page.pageState);
      rows = rows.concat(page.rows as Row[]);
    }
    return rows;
  }

  /** One try at a row by its key. */
  async readOnce<Row>(query: string, params: unknown[], level: Level, timeoutMs: number): Promise<Row[]> {
    const page = await this.tryPage(query, params, level, undefined, () => timeoutMs).catch((error: unknown) => {
      throw unavailable(error);
    });
    return page.pageState && page.rows.length === 0 ? this.read(query, params, level) : (page.rows as Row[]);
  }

  async *scan<Row>(query: string, params: unknown[], level: Level): AsyncGenerator<Row[]> {
    let pageState: string | undefined;
    do {
      const page = await this.readPage(query, params, level, pageState);
      yield page.rows as Row[];
      pageState = page.pageState ?? undefined;
    } while (pageState);
  }

  /** Writes statements that are safe to repeat, all in one Cassandra partition. */
  async write(statements: readonly Statement[], level: Level): Promise<void> {
    await this.insist(statements, level);
  }

  /**
   * Makes a conditional write. A timeout is routine and says nothing of the result, so the very same write is sent
   * until one try has a verdict. The condition keeps it from applying twice, and that verdict is final: no earlier
   * try can land after it.
   */
  async writeIf<Row>(statements: readonly Statement[], levels: Levels): Promise<Verdict<Row>> {
    const { result, retried } = await this.insist(statements, levels.quorum, levels.serial);
    return { applied: result.wasApplied(), row: result.first() as unknown as Partial<Row>, retried };
  }

  /**
   * The driver puts requests that it gets together in one write to the socket, which spares both ends a wake-up each.
   * So a request waits for the others of this turn, unless it is urgent, as a commit is that others are lined up behind.
   */
  private async dispatch(
    level: Level,
    send: (client: Client) => Promise<types.ResultSet>,
    isUrgent = false,
  ): Promise<types.ResultSet> {
    if (!isUrgent) await endOfTurn();
    const { client, slots } = this.datacenters.link(level.datacenter);
    if (slots.waiting >= MAX_QUEUED || !(await slots.acquire(1, MAX_QUEUED_MS))) throw fail.storeBusy();
    try {
      return await send(client);
    } finally {
      slots.release();
    }
  }

  private tryPage(
    query: string,
    params: unknown[],
    level: Level,
    pageState: string | undefined,
    timeoutMs: () => number,
  ): Promise<types.ResultSet> {
    const { consistency } = level;
    return this.dispatch(level, (client) =>
      client.execute(query, params, {
        prepare: true,
        consistency,
        // Two copies of a serial read would only contend with each other.
        isIdempotent: !isSerial(consistency),
        fetchSize: PAGE_ROWS,
        pageState,
        readTimeout: timeoutMs(),
      }),
    );
  }

  private async readPage(
    query: string,
    params: unknown[],
    level: Level,
    pageState: string | undefined,
  ): Promise<types.ResultSet> {
    const deadline = performance.now() + READ_PATIENCE_MS;
    for (let tries = 1; ; tries++) {
      try {
        return await this.tryPage(query, params, level, pageState, () => timeoutBefore(deadline));
      } catch (error) {
        const isLasting = wasAborted(error) || (hadNoEffect(error, false) && tries >= 2);
        if (isLasting || performance.now() > deadline) throw unavailable(error);
        await backOff(tries);
      }
    }
  }

  /** A write is conditional if it has a `serial` level. */
  private async insist(
    statements: readonly Statement[],
    level: Level,
    serial?: Level,
  ): Promise<{ result: types.ResultSet; retried: boolean }> {
    const [only] = statements;
    const deadline = performance.now() + WRITE_PATIENCE_MS;
    const send = (client: Client): Promise<types.ResultSet> => {
      const options = {
        consistency: level.consistency,
        serialConsistency: serial?.consistency,
        prepare: true,
        logged: false,
        readTimeout: timeoutBefore(deadline),
      };
      return only && statements.length === 1
        ? client.execute(only.query, only.params, options)
        : client.batch(statements as Statement[], options);
    };

    for (let tries = 1, inDoubt = false; ; tries++) {
      try {
        return { result: await this.dispatch(level, send, serial !== undefined), retried: inDoubt };
      } catch (error) {
        if (!hadNoEffect(error, serial !== undefined)) inDoubt = true;
        if (!inDoubt && tries >= 2) throw unavailable(error);
        if (inDoubt && (isOurFault(error) || performance.now() > deadline)) throw fail.uncertain(error);
        await backOff(tries);
      }
    }
  }
}
