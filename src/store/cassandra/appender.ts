import { LRUCache } from "lru-cache";
import { afterWrite, allWrites } from "../../model/errors.ts";
import { BEGINNING, isLaterInTime, laterOf, type MessageId } from "../../model/ids.ts";
import { laneOf, type Message, sizeOf } from "../../model/message.ts";
import { chunksByWeight, groupBy, itemAt, joined, sumOf } from "../../support/collections.ts";
import { endOfTurn, settlesWithin } from "../../support/timing.ts";
import {
  fillPlaces,
  type PartitionShare,
  pickPlaces,
  planAppend,
  receiptTokens,
  shareByPartition,
} from "../append-plan.ts";
import { Batcher } from "../batcher.ts";
import { CONFLICT, retryConflicts } from "../conflicts.ts";
import { type PackedMessage, pack, prepare, withId } from "../run.ts";
import type { FilledReceipt, Posted, Posting, QueueRef } from "../store.ts";
import type { Chain } from "./chain.ts";
import { COMMIT_BYTES } from "./edit-plans.ts";
import type { Editor } from "./editor.ts";
import { markWeakRows, REMEMBERED_HEADS } from "./heads.ts";
import type { Parts } from "./parts.ts";
import { writeReceipt } from "./receipts.ts";
import { writeMessage } from "./rows.ts";
import { appendRun, cutIntoRuns } from "./run-rows.ts";
import {
  isFull,
  LARGE_ROW_BYTES,
  type Log,
  logOf,
  nameOf,
  type SegmentHead,
  traceIn,
  traceOf,
  type Written,
  withWritten,
} from "./segment.ts";
import type { Session, Statement } from "./session.ts";

const COMMIT_MESSAGES = 2000;
/** Escaping can more than double a run, and a batch ends with the chunk that fills it. So it is full at this much. */
const BATCH_BYTES = COMMIT_BYTES / 4;
const weightOf = (size: number): number => Math.max(size, COMMIT_BYTES / COMMIT_MESSAGES);

/**
 * No one counts all of a segment's weak rows, so each weak post closes it with a chance in proportion to its size. On
 * average that is after this much. A server that has itself written twice as much leaves nothing to chance.
 */
const WEAK_SEGMENT_WEIGHT = COMMIT_BYTES;
/** Closing needs a quorum, which a weak post does not. So a post waits only so long, and a failure brings a pause. */
const CLOSE_PATIENCE_MS = 1000;
const CLOSE_PAUSE_MS = 15_000;

/** Postings for one partition that one commit can hold, with the ids that they get unless the head has passed them. */
interface Chunk {
  log: Log;
  postings: Posting[];
  ids: MessageId[];
  /** The postings under those ids, if they were packed before their commit. */
  packed?: PackedMessage[];
  weight: number;
  /** Of a batch. */
  share: number;
}

interface Plan {
  messages: Message[];
  receipts: FilledReceipt[];
  answers: Posted[][];
}

type Stored = Pick<Written, "traces" | "runs" | "hasRows"> & { statements: Statement[] };

/** Appends whatever waits for a partition in one batch. */
export class Appender {
  private readonly batcher = new Batcher<Chunk, Posted[]>({
    flush: (chunks) => this.flush(chunks),
    shareOf: ({ share }) => share,
  });
  /** Plain writes do not move the head, so this is what keeps one server's weak posts in order. */
  private readonly lastPlainIds = new LRUCache<string, MessageId>({ max: REMEMBERED_HEADS });
  private readonly weakWeights = new LRUCache<string, number>({ max: REMEMBERED_HEADS });
  private readonly closesBegun = new LRUCache<string, true>({ max: REMEMBERED_HEADS, ttl: CLOSE_PAUSE_MS });

  constructor(
    private readonly parts: Parts,
    private readonly session: Session,
    private readonly chain: Chain,
    private readonly editor: Editor,
  ) {}

  async append(queue: QueueRef, postings: readonly Posting[]): Promise<Posted[]> {
    const shares = shareByPartition(postings);
    // Minting for all partitions at once makes times rise through the whole post.
    const heads =
      shares.length > 1
        ? await Promise.all(shares.map((share) => this.chain.likelyOpen(logOf(queue, share.partition))))
        : [];
    const above = heads.reduce((last, head) => laterOf(last, head.state.last), BEGINNING);
    const ids = this.parts.minter.mint(postings.length, this.parts.clock.now(), above);

    const posted: Posted[] = [];
    await allWrites(
      shares.map(async (share) => {
        const chunks = chunksOf(logOf(queue, share.partition), share, pickPlaces(ids, share));
        this.packAhead(itemAt(chunks, 0));
        const answers = await allWrites(chunks.map((chunk) => this.batcher.submit(nameOf(chunk.log), chunk)));
        fillPlaces(posted, share, joined(answers));
      }),
    );
    // A partition's next commit goes out first, so that Cassandra works on it while these posts are answered.
    await endOfTurn();
    return posted;
  }

  /** Does most of our work for a commit while the one before is under way. A post's later chunks would only hold memory. */
  private packAhead(chunk: Chunk): void {
    if (!this.parts.packing.appliesTo(chunk.log)) return;
    chunk.packed = chunk.postings.map((posting, index) => withId(prepare(posting), itemAt(chunk.ids, index)));
  }

  private flush(chunks: Chunk[]): Promise<Posted[][]> {
    const { log } = itemAt(chunks, -1);
    const mayBePlain = chunks.every(
      (chunk) =>
        chunk.log.queue.consistency === "weak" && chunk.postings.every((posting) => !posting.receipt?.contested),
    );
    return mayBePlain ? this.appendPlainly(log, chunks) : this.appendInOrder(log, chunks);
  }

  /** One conditional batch moves the head and writes the rows, so order needs no clock and no owner. */
  private appendInOrder(log: Log, chunks: readonly Chunk[]): Promise<Posted[][]> {
    const { heads } = this.parts;
    return retryConflicts(async () => {
      const open = await this.chain.likelyOpen(log);
      if (open.hasWeakRows && (log.queue.consistency !== "weak" || isFull(open.state))) {
        await this.chain.close(log, open);
        return CONFLICT;
      }
      return heads.exclusively(log, open, async (head) => {
        if (head.state.phase !== "open" || head.hasWeakRows !== open.hasWeakRows) return CONFLICT;
        const { messages, receipts, answers } = await this.plan(log, head, chunks);
        if (messages.length === 0) return answers;
        const { statements, ...stored } = this.parts.packing.appliesTo(log)
          ? this.asRuns(log, head, messages, chunks)
          : this.asRows(log, head, messages);
        statements.push(...this.receiptWrites(log, head, receipts));
        const state = withWritten(head, { ...stored, added: messages.length, receipts: receipts.length });
        return (await heads.commit(log, head, state, statements)) ? answers : CONFLICT;
      });
    });
  }

  private asRuns(log: Log, { start }: SegmentHead, messages: readonly Message[], chunks: readonly Chunk[]): Stored {
    const now = this.parts.clock.now();
    const ready = new Map(joined(chunks.map(({ packed = [] }) => packed)).map((message) => [message.id, message]));
    const lanes = [...groupBy(messages, laneOf)].map(([lane, inLane]) => ({
      lane,
      packed: inLane.map((message) => ready.get(message.id) ?? pack(message)),
    }));
    const statements = lanes.flatMap(({ lane, packed }) =>
      cutIntoRuns(packed, now).map((run) => appendRun({ log, start, lane }, run)),
    );
    const traces = joined(lanes.map(({ lane, packed }) => packed.map(traceIn(lane))));
    return { statements, traces, runs: statements.length };
  }

  private asRows(log: Log, { start }: SegmentHead, messages: readonly Message[]): Stored {
    const now = this.parts.clock.now();
    const statements = messages.map((message) => writeMessage(log, start, message, now));
    return { statements, traces: messages.map(traceOf), hasRows: true };
  }

  private receiptWrites(log: Log, { start }: SegmentHead, receipts: readonly FilledReceipt[]): Statement[] {
    return receipts.map((receipt) => writeReceipt(log, start, receipt, this.parts.clock.now()));
  }

  /** Writes without Paxos, and then checks that the segment was still open. */
  private async appendPlainly(log: Log, chunks: readonly Chunk[]): Promise<Posted[][]> {
    const hasReceipts = chunks.some((chunk) => chunk.postings.some((posting) => posting.receipt));
    const open = await (hasReceipts ? this.chain.open(log) : this.chain.likelyOpen(log));
    const plan = await this.plan(log, { ...open, settled: true }, chunks, log.levels.plain);
    if (plan.messages.length === 0) return plan.answers;
    this.lastPlainIds.set(nameOf(log), itemAt(plan.messages, -1).id);
    const hasLargeRows = plan.messages.some((message) => sizeOf(message) > LARGE_ROW_BYTES);
    const { statements } = this.asRows(log, open, plan.messages);
    statements.push(...this.receiptWrites(log, open, plan.receipts), markWeakRows(log, open.start, hasLargeRows));
    await this.session.write(statements, log.levels.plain);

    const head = await afterWrite(this.parts.heads.load(log, open, log.levels.plain));
    if (head.state.phase !== "open") await afterWrite(this.rescue(log, head, plan));
    else
      await this.closeIfDue(
        log,
        head,
        sumOf(chunks, (chunk) => chunk.weight),
      );
    return plan.answers;
  }

  private async closeIfDue(log: Log, head: SegmentHead, weight: number): Promise<void> {
    const name = `${nameOf(log)} ${head.start}`;
    const written = (this.weakWeights.get(name) ?? 0) + weight;
    this.weakWeights.set(name, written);
    const isDue = written >= 2 * WEAK_SEGMENT_WEIGHT || Math.random() * WEAK_SEGMENT_WEIGHT < weight;
    if (!isDue || this.closesBegun.has(name)) return;
    this.closesBegun.set(name, true);
    const closing = this.chain
      .close(log, head)
      .catch((err: unknown) => this.parts.logger.warn({ err }, "A segment stays open"));
    await settlesWithin(closing, CLOSE_PATIENCE_MS);
  }

  /** Accounts for rows that were written to a segment as another server closed it, or moves them to the next. */
  private async rescue(log: Log, head: SegmentHead, { messages, receipts }: Plan): Promise<void> {
    if (head.state.phase === "closing" || itemAt(messages, 0).id <= head.state.last) {
      const closed = await this.chain.close(log, head);
      if (closed.state.phase === "sealed") await this.chain.republish(log, closed);
    }
    await this.parts.receipts.archive(log, receipts, this.parts.clock.now());
    const byId = new Map(messages.map((message) => [message.id, message]));
    await this.editor.revise(log, [...byId.keys()], (id, current) => (current ? undefined : byId.get(id)));
  }

  private async plan(log: Log, head: SegmentHead, chunks: readonly Chunk[], level = log.levels.quorum): Promise<Plan> {
    const { minter, clock } = this.parts;
    const now = clock.now();
    const known = await this.parts.receipts.find(
      log,
      head,
      receiptTokens(joined(chunks.map((chunk) => chunk.postings))),
      now,
      level,
    );
    let last = laterOf(head.state.last, this.lastPlainIds.get(nameOf(log)) ?? BEGINNING);
    const plans = chunks.map(({ postings, ids }) => {
      const plan = planAppend(
        postings,
        isLaterInTime(itemAt(ids, 0), last) ? ids : minter.mint(ids.length, now, last),
        known,
      );
      last = plan.messages.at(-1)?.id ?? last;
      return plan;
    });
    const messages = joined(plans.map((plan) => plan.messages));
    const receipts = plans.flatMap((plan) => plan.receipts);
    return { messages, receipts, answers: plans.map((plan) => plan.answers) };
  }
}

/** Splits a share into chunks. A receipt that would span chunks becomes one for each, the same way every time. */
function chunksOf(log: Log, { postings }: PartitionShare, ids: readonly MessageId[]): Chunk[] {
  const earlierTokens = new Set<string>();
  let idsUsed = 0;
  return chunksByWeight(postings.map(sizeOf), COMMIT_BYTES, weightOf).map((sizes, index) => {
    const [from, to] = [idsUsed, idsUsed + sizes.length];
    idsUsed = to;
    const chunk = postings.slice(from, to);
    const own = chunk.map((posting) => {
      const { receipt } = posting;
      return receipt && earlierTokens.has(receipt.token)
        ? { ...posting, receipt: { ...receipt, token: `${receipt.token}.${index}` } }
        : posting;
    });
    for (const token of receiptTokens(chunk)) earlierTokens.add(token);
    const share = Math.max(sizes.length / COMMIT_MESSAGES, sumOf(sizes, (size) => size) / BATCH_BYTES);
    return { log, postings: own, ids: ids.slice(from, to), weight: sumOf(sizes, weightOf), share };
  });
}
