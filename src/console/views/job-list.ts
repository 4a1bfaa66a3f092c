import type { Queue } from "../../client/index.ts";
import { poll } from "../polling.ts";
import { addressOf, PAGE_MESSAGES, type PageLoader } from "../reading.ts";
import { parseSearch, type Search } from "../search.ts";
import { type Action, ActionTable } from "../ui/action-table.ts";
import type { Child } from "../ui/dom.ts";
import { Alert, placeholder } from "../ui/notices.ts";
import { Pager } from "../ui/pager.ts";
import type { Column } from "../ui/table.ts";
import { showMessage } from "./message.ts";
import { bodyColumn, type Row } from "./rows.ts";

/** The jobs of one state: where they come from, and how they are shown and acted on. */
export interface JobSource {
  label: string;
  /** The queue that its messages are in. */
  holder: Queue;
  refreshSeconds: number;
  columns: readonly Column<Row>[];
  /** The search's value is empty if there is none. */
  firstPage(search: Search): PageLoader<Row>;
  actions(onDone: () => void): Action<Row>[];
  whenEmpty(): HTMLElement;
  /** Says where the job is, if the last search found it in another state. */
  elsewhere?(): HTMLElement | undefined;
  /** What stands in for the list after a failure that is no fault, such as a lack of rights. */
  excuse(error: unknown): HTMLElement | undefined;
}

export interface JobList {
  alert: HTMLElement;
  parts: Child[];
  search(words: string): void;
  /** Goes back to the first page, after a change to all of them. */
  restart(): void;
}

/** Keeps a page of jobs fresh. A search, or any other long scan, is repeated only after a change. */
export function jobList(source: JobSource, firstWords: string, signal: AbortSignal, onChange: () => void): JobList {
  let words = firstWords;
  let isScanned = false;
  const alert = new Alert();
  const actions = (): Action<Row>[] =>
    source.actions(() => {
      table.deselect();
      load();
      onChange();
    });
  const columns = [bodyColumn("Job", (row) => showMessage(source.holder, row, actions())), ...source.columns];
  const table: ActionTable<Row> = new ActionTable<Row>(source.label, addressOf, columns, actions);
  const pager = new Pager<PageLoader<Row>>("Previous", "Next", () => {
    table.reset();
    load();
  });

  function whenEmpty(hasMore: boolean): HTMLElement {
    if (hasMore) return placeholder(words ? "No match so far" : "None so far", "Choose Next to look further.");
    if (pager.page) return placeholder("No more");
    if (!words) return source.whenEmpty();
    return source.elsewhere?.() ?? placeholder("No match", "No id, body, key, metadata or error here has that text.");
  }

  const refresh = poll({
    seconds: source.refreshSeconds,
    signal,
    async step(signal) {
      if (isScanned) return;
      const { messages, next } = await (pager.page ?? source.firstPage(parseSearch(words)))(signal);
      if (signal.aborted) return;
      isScanned = words !== "" || (next !== undefined && messages.length < PAGE_MESSAGES);
      alert.clear();
      table.show(messages, whenEmpty(next !== undefined));
      pager.offer(next);
    },
    onError(error) {
      const excuse = source.excuse(error);
      table.stopLoading();
      if (!excuse) return alert.retrying(error);
      alert.clear();
      table.show([], excuse);
      pager.offer(undefined);
    },
  });

  function load(): void {
    isScanned = false;
    refresh();
  }

  function search(typed: string): void {
    words = typed;
    pager.reset();
    table.reset();
    load();
  }

  function restart(): void {
    search(words);
    onChange();
  }

  return { alert: alert.element, parts: [table.element, pager.element], search, restart };
}
