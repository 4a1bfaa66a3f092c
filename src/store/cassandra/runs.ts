import { BEGINNING, earlierOf, justBefore, type MessageId } from "../../model/ids.ts";
import type { Lane } from "../../model/message.ts";
import { sumOf } from "../../support/collections.ts";
import { detached, type PackedMessage } from "../run.ts";
import type { SliceBuilder } from "../slices.ts";
import type { Range, Volume } from "../store.ts";
import { sumOfVolumes } from "../volumes.ts";
import { mayHaveExpired } from "./expiry-histogram.ts";
import type { Heads } from "./heads.ts";
import type { Level } from "./levels.ts";
import { IN_LANE, keyOf, LARGE_ROWS_PER_PAGE, RUN_KINDS } from "./rows.ts";
import { isTorn, openRun, type Place, RUN_COLUMNS, type Run, type RunRow } from "./run-rows.ts";
import { completeSplitsOf, LARGE_ROW_BYTES, type Log, type Segment } from "./segment.ts";
import type { Session } from "./session.ts";
import { readInParts, type Span, splitIds, splitIdsDescending } from "./tombstones.ts";

const MAX_PAGE_RUNS = 400;
/** A second query now and then costs less than a spare run in every page. */
const SECOND_PAGE_CHANCE = 0.2;
/** A row that is still torn after this many more reads is damaged. */
const MAX_REREADS = 3;

const IN_SPAN = `FROM segments WHERE ${IN_LANE} AND id > ? AND id <= ?`;
const QUERIES = {
  ascending: `SELECT ${RUN_COLUMNS} ${IN_SPAN} LIMIT ?`,
  descending: `SELECT ${RUN_COLUMNS} ${IN_SPAN} ORDER BY kind DESC, id DESC LIMIT ?`,
  partlyExpired: `SELECT ${RUN_COLUMNS} ${IN_SPAN} AND first_expiry <= ? AND expires_at > ? LIMIT ? ALLOW FILTERING`,
  unexpired: `SELECT sum(live) AS live, sum(bytes) AS bytes, min(first_expiry) AS first_expiry, max(split) AS split
    ${IN_SPAN} AND first_expiry > ? ALLOW FILTERING`,
};

/** The runs of one lane of a segment, and how they are to be read. */
export interface Source {
  log: Log;
  segment: Segment;
  lane: Lane;
  level: Level;
}

interface Scan {
  query: "ascending" | "descending" | "partlyExpired";
  span: Span<MessageId>;
  filter?: number[];
  /** How many more runs are likely to be needed. Pages also grow by themselves, in case that is far out. */
  runs(): number;
}

interface Totals {
  live: number;
  bytes: number;
  first_expiry: number | null;
  split: number | null;
}

/** How many runs most often hold so many neighbouring messages, wherever in a run they begin. */
function runsFor({ state }: Segment, messages: number): number {
  const crossings = ((messages - 1) * (state.runs?.count ?? 0)) / Math.max(1, state.added);
  return Math.ceil(crossings - SECOND_PAGE_CHANCE) + 1;
}

/** Large rows make pages short, unless the whole segment is no more than a full page of small ones. */
const mostRunsIn = ({ state }: Segment): number =>
  state.bulky && state.bytes > MAX_PAGE_RUNS * LARGE_ROW_BYTES ? LARGE_ROWS_PER_PAGE : MAX_PAGE_RUNS;

/** Keeps a few messages from holding all of their run in memory. */
export const takenFrom = (run: Run, messages: readonly PackedMessage[]): readonly PackedMessage[] =>
  2 * messages.length < run.written.length ? messages.map(detached) : messages;

function volumeOf({ messages }: Run, after: MessageId, now: number): Volume {
  const live = messages.filter(({ id, expiresAt }) => id > after && expiresAt > now);
  const nextExpiry = Math.min(...live.map(({ expiresAt }) => expiresAt));
  return { count: live.length, bytes: sumOf(live, ({ size }) => size), nextExpiry };
}

/** Reads the runs of single segments. */
export class Runs {
  constructor(
    private readonly session: Session,
    private readonly heads: Heads,
  ) {}

  /** Adds live messages to a slice, until it is full. */
  async readInto(slice: SliceBuilder, source: Source, range: Range, now: number): Promise<void> {
    const { segment } = source;
    const { after, through, descending, maxBytes } = range;
    const { added, bytes, last } = segment.state;
    const fitting = 1 + Math.ceil((maxBytes * added) / Math.max(1, bytes));
    const runs = (): number => runsFor(segment, Math.min(slice.wanted, fitting));
    const found = descending
      ? this.descending(source, after, through, runs)
      : this.scan(source, { query: "ascending", span: [after, last], runs });
    let previous: Run | undefined;
    for await (const run of found) {
      // The parts of a run that was split after it was read come next.
      if (descending && previous && run.key >= previous.first) continue;
      previous = run;
      const live = run.messages.filter(({ id, expiresAt }) => id > after && id <= through && expiresAt > now);
      for (const message of takenFrom(run, descending ? live.reverse() : live)) if (!slice.add(message)) return;
      if (!descending && run.key >= through) return;
    }
  }

  /** In order, the runs in whose range any of these sorted ids is, each with those ids. */
  async *holders(source: Source, ids: readonly MessageId[]): AsyncGenerator<[Run, MessageId[]]> {
    const { segment } = source;
    const { last } = segment.state;
    let pending = ids.filter((id) => id <= last);
    for (let after = BEGINNING, least = 1; pending[0] !== undefined && after < last; least *= 2) {
      const limit = Math.min(Math.max(runsFor(segment, pending.length), least), mostRunsIn(segment));
      if (pending[0] > after) after = justBefore(pending[0]);
      const rows = await this.pageOfRuns(source, "ascending", [after, last], [], limit);
      for (const row of rows) {
        const run = pending[0] !== undefined && row.id >= pending[0] ? openRun(placeOf(source), row) : undefined;
        if (!run) continue;
        const beyond = pending.findIndex((id) => id > run.key);
        const held = pending.splice(0, beyond < 0 ? pending.length : beyond).filter((id) => id >= run.first);
        if (held.length > 0) yield [run, held];
      }
      const end = rows[limit - 1];
      if (end) after = end.id;
      else pending = [];
      least = Math.min(least, pending.length);
    }
  }

  /** Every run, a few at first. */
  all(source: Source): AsyncGenerator<Run> {
    return this.scan(source, { query: "ascending", span: [BEGINNING, source.segment.state.last], runs: () => 1 });
  }

  /** What is live after a position. Only the runs that it or the clock cuts through are fetched. */
  async measure(source: Source, after: MessageId, now: number): Promise<Volume> {
    const { state } = source.segment;
    const cut = after < state.first ? undefined : await this.firstAfter(source, after);
    const span: Span<MessageId> = [cut?.key ?? after, state.last];
    const volumes = cut ? [volumeOf(cut, after, now)] : [];
    for (const { live, bytes, first_expiry } of await this.page<Totals>(source, "unexpired", span, [now])) {
      volumes.push({ count: live, bytes, nextExpiry: first_expiry ?? Number.POSITIVE_INFINITY });
    }
    if (source.segment.hasWeakRows || mayHaveExpired(state[source.lane], now)) {
      const scan: Scan = { query: "partlyExpired", span, filter: [now, now], runs: () => MAX_PAGE_RUNS };
      for await (const run of this.scan(source, scan)) volumes.push(volumeOf(run, after, now));
    }
    return sumOfVolumes(volumes);
  }

  private async firstAfter(source: Source, after: MessageId): Promise<Run | undefined> {
    const span: Span<MessageId> = [after, source.segment.state.last];
    for await (const run of this.scan(source, { query: "ascending", span, runs: () => 1 })) return run;
    return undefined;
  }

  /** The run that a range ends in has a key beyond that end. */
  private async *descending(
    source: Source,
    after: MessageId,
    through: MessageId,
    runs: Scan["runs"],
  ): AsyncGenerator<Run> {
    const { last } = source.segment.state;
    const cut = through < last ? await this.firstAfter(source, through) : undefined;
    if (cut) yield cut;
    yield* this.scan(source, { query: "descending", span: [after, earlierOf(through, last)], runs });
  }

  private async *scan(source: Source, { query, span, filter = [], runs }: Scan): AsyncGenerator<Run> {
    for (let [low, high] = span, least = 1; low < high; least *= 2) {
      const limit = Math.min(Math.max(runs(), least), mostRunsIn(source.segment));
      const rows = await this.pageOfRuns(source, query, [low, high], filter, limit);
      for (const row of rows) {
        const run = openRun(placeOf(source), row);
        if (run) yield run;
      }
      const end = rows[limit - 1];
      if (!end) return;
      if (query === "descending") high = justBefore(end.id);
      else low = end.id;
    }
  }

  /** A rewrite that a read has missed was on a quorum before the removal that it saw began, so the next read has both. */
  private async pageOfRuns(
    source: Source,
    query: Scan["query"],
    span: Span<MessageId>,
    filter: readonly number[],
    limit: number,
  ): Promise<RunRow[]> {
    for (let { level } = source, rereads = 0; ; level = source.log.levels.quorum, rereads++) {
      const rows = await this.page<RunRow>({ ...source, level }, query, span, filter, limit);
      if (rereads === MAX_REREADS || !rows.some((row) => isTorn(placeOf(source), row))) return rows;
    }
  }

  /**
   * A split moves old messages to new rows. Until its commit is on a quorum, read repair can give a replica some of
   * those rows without the others. So rows from a split that is not known to be complete are read again once it is.
   */
  private async page<Row extends { split: number | null }>(
    { log, segment, lane, level }: Source,
    query: keyof typeof QUERIES,
    whole: Span<MessageId>,
    filter: readonly number[],
    limit?: number,
  ): Promise<Row[]> {
    const last = limit === undefined ? filter : [...filter, limit];
    const read = (span: Span<MessageId>) =>
      this.session.read<Row>(QUERIES[query], [...keyOf(log, segment.start), RUN_KINDS[lane], ...span, ...last], level);
    const split = query === "descending" ? splitIdsDescending : splitIds;
    const remembered = this.heads.remembered(log, segment.start) ?? segment;
    for (let complete = Math.max(completeSplitsOf(segment), completeSplitsOf(remembered)); ; ) {
      const rows = await readInParts({ whole, split, read }, limit);
      const newest = rows.reduce((most, row) => Math.max(most, row.split ?? 0), 0);
      if (newest <= complete || log.queue.consistency === "weak") return rows;
      complete = Math.max(newest, completeSplitsOf(await this.heads.load(log, segment, log.levels.serial)));
    }
  }
}

const placeOf = ({ log, segment, lane }: Source): Place => ({ log, start: segment.start, lane });
