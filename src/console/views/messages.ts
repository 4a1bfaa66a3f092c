import { messageMentions } from "../bodies.ts";
import { explain, isError } from "../errors.ts";
import { formatMoment } from "../format.ts";
import { poll } from "../polling.ts";
import { addressOf, matching, newest, newestThat, type PageLoader, Tail, withId } from "../reading.ts";
import { queueHref } from "../routes.ts";
import { parseSearch, type Search } from "../search.ts";
import { type Action, ActionTable } from "../ui/action-table.ts";
import { box, h } from "../ui/dom.ts";
import { checkbox, input } from "../ui/form.ts";
import { Alert, noAccess, placeholder } from "../ui/notices.ts";
import { Pager } from "../ui/pager.ts";
import { searchBar } from "../ui/search-bar.ts";
import type { Column } from "../ui/table.ts";
import { isPushGroup, type TabContext } from "../view.ts";
import { deleteAction, editAction } from "./actions.ts";
import { deliveriesOf } from "./deliveries.ts";
import { showMessage } from "./message.ts";
import { asRows, bodyColumn, type Row } from "./rows.ts";

/** However busy the queue, the list changes no faster than this. */
const LIVE_PAUSE_SECONDS = 0.5;

const COLUMNS: Column<Row>[] = [
  { title: "Partition", kind: "number", cell: ({ partition }) => String(partition) },
  { title: "Posted", kind: "number", cell: ({ message }) => message && formatMoment(message.postedAt) },
];

const MISSES: Record<Search["kind"], [title: string, detail: string]> = {
  id: ["No message has that id", "It may have been acknowledged, deleted or expired."],
  condition: ["No match", "No JSON body here has that value at that path. Put it in quotes to look for the text."],
  text: ["No match", "No body, key, metadata or error here has that text."],
};

function nothingFound(find: string, isPartial: boolean): HTMLElement {
  if (isPartial) return placeholder("No match so far", "Choose Next to search further.");
  return find ? placeholder(...MISSES[parseSearch(find).kind]) : placeholder("No messages");
}

function footnoteFor(find: string): string {
  if (find) return `Matches are listed from the ${parseSearch(find).kind === "condition" ? "oldest" : "newest"}.`;
  return "Newest first. Reading takes nothing from workers, and a message stays in the live list after they finish it.";
}

export function messagesTab(context: TabContext, firstFind: string): HTMLElement {
  const { session, queue, signal, may, latest, refresh } = context;
  const onDone = (): void => {
    load();
    refresh();
  };
  const actions = (): Action<Row>[] =>
    [
      may("manage", "post") && editAction({ queue, onDone }, latest().info),
      may("consume") && deleteAction({ queue, onDone }),
    ].filter((action) => action !== false);
  const alert = new Alert();
  const isPushed = (): boolean => latest().stats?.groups.some(({ name }) => isPushGroup(name)) ?? true;
  const open = (row: Row) =>
    showMessage(queue, row, actions(), may("manage", "read") && isPushed() && deliveriesOf(queue, row));
  const columns = [bodyColumn("Body", open), ...COLUMNS];
  const table = new ActionTable<Row>("Messages", addressOf, columns, actions);
  const pager = new Pager<PageLoader<Row>>("Previous", "Next", load);
  const live = input("live", { checked: true, onchange: () => (live.checked ? load() : reading.abort()) });
  const liveSwitch = checkbox("Live", live);
  const footnote = h("p", { className: "footnote" });
  let find = firstFind;
  let reading = new AbortController();
  signal.addEventListener("abort", () => reading.abort());

  const partitions = (): number => latest().info.partitions;

  function firstPage(): PageLoader {
    if (!find) return newest(queue, partitions());
    const { kind, value } = parseSearch(find);
    if (kind === "text") return newestThat(queue, partitions(), (message) => messageMentions(message, value));
    return (kind === "id" ? withId : matching)(queue, partitions(), value);
  }

  async function show(loader: PageLoader<Row>, signal: AbortSignal): Promise<void> {
    const { messages, next } = await loader(signal);
    alert.clear();
    table.show(messages, nothingFound(find, next !== undefined));
    pager.offer(next);
  }

  function report(error: unknown, willRetry: boolean): void {
    table.stopLoading();
    if (isError(error, "forbidden")) table.show([], noAccess(session, "this queue's messages"));
    else if (willRetry) alert.retrying(error);
    else alert.say(explain(error));
  }

  function follow(signal: AbortSignal): void {
    const tail = new Tail(queue, partitions);
    const onError = (error: unknown): void => {
      tail.reset();
      report(error, true);
    };
    poll({ seconds: LIVE_PAUSE_SECONDS, signal, step: (signal) => show(asRows(tail.advance), signal), onError });
  }

  function load(): void {
    reading.abort();
    reading = new AbortController();
    const { signal } = reading;
    const canBeLive = !find && !pager.page;
    liveSwitch.hidden = !canBeLive;
    footnote.textContent = footnoteFor(find);
    alert.clear();
    table.reset();
    if (canBeLive && live.checked) follow(signal);
    else show(pager.page ?? asRows(firstPage()), signal).catch((error) => signal.aborted || report(error, false));
  }

  function onSearch(typed: string): void {
    find = typed;
    history.replaceState(null, "", queueHref(queue.name, "messages", { find }));
    pager.reset();
    load();
  }

  const label = "Find by text, message id or path=value";
  const toolbar = searchBar({ label, placeholder: "Text, id or path=value", value: find, onSearch }, liveSwitch);

  load();
  return box("stack", alert.element, box("card", toolbar, table.element, pager.element), footnote);
}
