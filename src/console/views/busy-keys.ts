import type { BusyKey } from "../../client/types.ts";
import { formatCount, NOTHING } from "../format.ts";
import { poll } from "../polling.ts";
import { queueHref } from "../routes.ts";
import { searchFor } from "../search.ts";
import { h, moment, section, userText } from "../ui/dom.ts";
import { Alert } from "../ui/notices.ts";
import { Table } from "../ui/table.ts";
import type { TabContext } from "../view.ts";
import { mainGroupOf } from "./figures.ts";

const REFRESH_SECONDS = 5;
const KEYS_SHOWN = 10;

/** The work keys with the most unfinished messages. It takes no room in a queue that has none. */
export function busyKeys({ queue, signal, latest }: TabContext): HTMLElement[] {
  const linkTo = ({ workKey }: BusyKey): HTMLElement =>
    h("a", { href: queueHref(queue.name, "messages", { find: searchFor(workKey) }) }, userText(workKey));
  const table = new Table<BusyKey>("Busiest keys", ({ workKey }) => workKey, [
    { title: "Work key", kind: "main", cell: linkTo },
    { title: "Waiting", kind: "number", cell: ({ waiting }) => formatCount(waiting) },
    { title: "Reserved", kind: "number", cell: ({ reserved }) => formatCount(reserved) },
    { title: "Next try", kind: "number", cell: ({ dueAt }) => (dueAt ? moment(dueAt) : NOTHING) },
  ]);
  const alert = new Alert();
  const element = Object.assign(section("Busiest keys", table.element), { hidden: true });
  poll({
    seconds: REFRESH_SECONDS,
    signal,
    async step(signal) {
      const { info, stats } = latest();
      if (info.consistency === "weak") return;
      const { workKeys } = await queue.workKeys({ group: mainGroupOf(stats), limit: KEYS_SHOWN, signal });
      table.show(workKeys);
      element.hidden = workKeys.length === 0;
      alert.clear();
    },
    onError: alert.retrying,
  });
  return [alert.element, element];
}
