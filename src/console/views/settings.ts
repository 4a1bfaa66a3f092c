import type { QueueInfo, QueueSettings } from "../../client/index.ts";
import { formatDuration, formatMoment, NOTHING, plural } from "../format.ts";
import { queuesHref } from "../routes.ts";
import { durationInput, numberIn, numberInput, secondsIn } from "../ui/amounts.ts";
import { ask, closeDialogs } from "../ui/dialog.ts";
import { box, button, type Child, facts, h, section, update, userText } from "../ui/dom.ts";
import { type Control, field, form, input, select, showFaults, submitButton } from "../ui/form.ts";
import { announce } from "../ui/notices.ts";
import type { TabContext } from "../view.ts";

interface Setting {
  key: keyof QueueSettings;
  label: string;
  hint: string;
  control: Control;
}

function newSettings(): Setting[] {
  const setting = (key: Setting["key"], label: string, control: Control, hint: string): Setting => ({
    key,
    label,
    control,
    hint,
  });
  const partitions = Object.assign(numberInput("partitions"), { required: true });
  const ttl = durationInput("message_ttl", "3 days");
  const timeout = durationInput("message_timeout", "60 seconds");
  const perKey = numberInput("max_reserved_per_key", "1");
  const consistency = select("consistency", ["weak", "strong", "very_strong"]);
  const retention = select("retention", ["ttl", "until_done"]);
  const deadLetterQueue = input("dead_letter_queue", { placeholder: "None" });
  const principles = input("principles", { placeholder: "The owner" });
  return [
    setting("partitions", "Partitions", partitions, "Can only grow."),
    setting("type", "Type", select("type", ["user", "public"]), "Anyone can read a public queue."),
    setting("consistency", "Consistency", consistency, "A weak queue has no workers or push."),
    setting("retention", "Retention", retention, "until_done keeps a message until it is worked."),
    setting("messageTtlSeconds", "Message TTL", ttl, "How long a message is kept: seconds, or as in 7 days."),
    setting("maxSize", "Max size", numberInput("max_size", "No limit"), "Posts beyond it are refused."),
    setting("messageTimeoutSeconds", "Message timeout", timeout, "How long a reservation lasts."),
    setting("maxReserved", "Max reserved", numberInput("max_reserved", "No limit"), "At once, across all workers."),
    setting("maxReservedPerKey", "Max reserved per key", perKey, "At 1, a work key's messages are worked in order."),
    setting("rateLimit", "Rate limit", numberInput("rate_limit", "No limit"), "Messages handed out a second."),
    setting("maxReservations", "Max attempts", numberInput("max_reservations", "10"), "Needs a dead-letter queue."),
    setting(
      "deadLetterQueue",
      "Dead-letter queue",
      deadLetterQueue,
      "Where failed messages go. With none, those that a worker gives up on go to NAME.dead.",
    ),
    setting("principles", "Principles", principles, "Who reads and works: app:NAME, bid:EMAIL, sub:ID."),
  ];
}

const textOf = (info: QueueInfo, key: Setting["key"]): string => [info[key] ?? []].flat().join(", ");

const isDuration = (key: Setting["key"]): boolean => key.endsWith("Seconds");

/** Null clears a setting. */
function newValueOf({ key, control }: Setting): unknown {
  if (isDuration(key)) return secondsIn(control) ?? null;
  if (control.inputMode === "decimal") return numberIn(control) ?? null;
  if (key === "principles") return control.value.split(/[\s,]+/).filter(Boolean);
  return control.value || null;
}

function warningsAbout({ principles, type }: QueueSettings, application: string): Child[] {
  const shutsOut = principles?.length && !principles.includes(`app:${application}`);
  const warnings = [
    shutsOut && `Without app:${application}, this application can no longer work on the queue or see its figures.`,
    type === "public" && "Anyone who knows the queue's address will be able to read its messages.",
  ];
  return warnings.map((text) => (text ? h("p", { className: "notice warning" }, text) : undefined));
}

function settingsForm({ session, queue, latest, watch, refresh }: TabContext): HTMLElement {
  const settings = newSettings();
  let saved = latest().info;
  const isEdited = ({ key, control }: Setting): boolean => control.value !== textOf(saved, key);
  /** Follows the server, except in the fields that `keep` chooses. */
  const fill = (info: QueueInfo, keep: (setting: Setting) => boolean): void => {
    for (const setting of settings) {
      const text = textOf(info, setting.key);
      if (!keep(setting) && setting.control.value !== text) setting.control.value = text;
    }
    saved = info;
  };
  fill(saved, () => false);
  watch(({ info }) => fill(info, isEdited));

  async function review(): Promise<void> {
    // Only what was edited is sent, so that someone else's change to another field stands.
    const edited = settings.filter(isEdited);
    if (edited.length === 0) return announce("Nothing was changed.");
    const changes: QueueSettings = Object.fromEntries(edited.map((setting) => [setting.key, newValueOf(setting)]));
    const summary = edited.map(({ key, label, control }) => {
      const shown = (value: unknown, text: string): string =>
        isDuration(key) && typeof value === "number" ? plural(value, "second") : text.trim() || "not set";
      const before = userText(shown(saved[key], textOf(saved, key)));
      const after = userText(shown(changes[key], control.value));
      return [label, h("span", {}, before, " → ", after)] as const;
    });
    ask({
      title: "Change these settings?",
      content: [facts(summary), ...warningsAbout(changes, session.application)],
      action: "Save",
      async run() {
        try {
          fill(await queue.update(changes), () => false);
        } catch (error) {
          if (!showFaults(element, error)) throw error;
          // The faults are beside their fields, which the dialog covers.
          closeDialogs();
          element.querySelector<HTMLElement>("[aria-invalid]")?.focus();
          return undefined;
        }
        refresh();
        return "Settings saved.";
      },
    });
  }

  const fields = settings.map(({ label, control, hint }) => field(label, control, hint));
  const created = h("p", { className: "footnote" }, `Created ${formatMoment(saved.created)}`);
  const element = form(review, [box("fields", ...fields)], [created, submitButton("Save changes")]);
  return element;
}

function dangers({ queue, refresh }: TabContext): HTMLElement[] {
  const danger = (verb: string, effect: string, run: () => Promise<string>): HTMLElement => {
    const content = [h("p", {}, userText(queue.name)), h("p", {}, `${effect} This cannot be undone.`)];
    const question = { title: `${verb} this queue?`, content, action: verb, danger: true, typedName: queue.name, run };
    const start = button(`${verb} queue`, () => ask(question), { className: "caution" });
    return box("toolbar spread", h("p", {}, effect), start);
  };
  return [
    danger("Purge", "Deletes every message, and keeps the queue with its settings.", async () => {
      await queue.purge();
      refresh();
      return "Queue purged.";
    }),
    danger("Delete", "Deletes the queue with its messages, groups, subscribers and schedules.", async () => {
      await queue.delete();
      location.hash = queuesHref();
      return "Queue deleted.";
    }),
  ];
}

/** For a key that cannot change them. */
function settingsList({ watch }: TabContext): HTMLElement {
  const element = box("padded");
  const settings = newSettings();
  watch(({ info }) => {
    const shown = (key: Setting["key"]): Child => {
      const value = info[key];
      if (isDuration(key) && typeof value === "number") return formatDuration(value);
      return userText(textOf(info, key) || NOTHING);
    };
    update(element, facts(settings.map(({ key, label }) => [label, shown(key)])));
  });
  return element;
}

export function settingsTab(context: TabContext): HTMLElement {
  if (!context.may("manage")) return section("Settings", settingsList(context));
  return box("stack", section("Settings", settingsForm(context)), section("Purge or delete", ...dangers(context)));
}
