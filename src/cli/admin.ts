import type { Command } from "commander";
import type { Core } from "../core/core.ts";
import { keyIdOf } from "../core/tenants/applications.ts";
import { EVERYTHING, scopeOf } from "../core/tenants/scopes.ts";
import type { Quota } from "../model/limits.ts";
import { type Application, SCOPE_RIGHTS, type Scope } from "../model/records.ts";
import { DECLARATIONS, flagOf } from "../server/settings.ts";
import { addSettingFlags, type Flags } from "./configuration.ts";
import { describeIssuer, type IssuerFlags } from "./issuer.ts";
import { plural, printLine, printTable, report } from "./remote/output.ts";
import { showUsage } from "./usage.ts";
import { withCore } from "./with-core.ts";

type AdminFlags = Flags & { json?: boolean };
type KeyFlags = AdminFlags & { rights?: string[]; queues?: string[]; sqs?: boolean };

const QUOTAS: readonly (keyof Quota)[] = [
  "maxRequestsPerSecond",
  "maxQueues",
  "maxStoredBytes",
  "maxTtlSeconds",
  "maxStreams",
];

const dateOf = (milliseconds: number): string => new Date(milliseconds).toISOString();

/** A flag that is repeated adds to its list. */
const addToList = (text: string, earlier: string[] = []): string[] => [
  ...earlier,
  ...text
    .split(",")
    .map((item) => item.trim())
    .filter(Boolean),
];

function adminCommand(parent: Command, usage: string, description: string): Command {
  const command = parent.command(usage).description(description);
  return addSettingFlags(command, ["store"]).option("--json", "Print JSON, one value a line");
}

/** Adds the commands that work on the store directly. They are safe beside running servers. */
export function addAdminCommands(program: Command): void {
  const apps = program.command("apps").description("Create, list and configure applications");
  adminCommand(apps, "create <name>", "Create an application, and print its first key").action(createApplication);
  adminCommand(apps, "list", "List applications").action(listApplications);
  adminCommand(
    apps,
    "revoke <name>",
    "Revoke all of an application's stored keys and its tokens; its data stays",
  ).action(revokeApplication);
  adminCommand(apps, "trust <name>", "Accept the ID tokens of an OpenID Connect issuer")
    .requiredOption("--issuer <url>", "The issuer, exactly as its tokens name it")
    .requiredOption("--audience <id>", "The client id that tokens must be made out to")
    .option("--jwks-url <url>", "Where the issuer publishes its keys (default: discovered)")
    .action(trustIssuer);
  adminCommand(apps, "distrust <name>", "Stop accepting an issuer's ID tokens").action(distrustIssuer);
  const limit = adminCommand(apps, "limit <name>", "Give an application limits of its own").action(limitApplication);
  for (const name of QUOTAS)
    limit.option(`${flagOf(name)} <value>`, 'An amount, 0 for no limit, or "default" for the server\'s');
  adminCommand(apps, "usage [name]", "Measure what each application stores, or one and its largest queues").action(
    showUsage,
  );

  const keys = program.command("keys").description("Create, list and revoke application keys");
  adminCommand(keys, "create <application>", "Create a key, and print it once")
    .option("--rights <list>", `What it may do: some of ${SCOPE_RIGHTS.join(",")} (default: all)`, addToList)
    .option("--queues <list>", "Its only queues: names, and prefixes such as 'user-*' (default: all)", addToList)
    .option("--sqs", "Make an access key id and a secret for SQS's clients. The store keeps the secret")
    .action(createKey);
  adminCommand(keys, "list [application]", "List the ids and scopes of stored keys").action(listKeys);
  adminCommand(keys, "revoke <id>", "Revoke a key, given its id or the key itself").action(revokeKey);

  adminCommand(program, "migrate", "Create the store's schema, or bring it up to date")
    .option("--finish", "On Cassandra, once no server of version 1 is left: store messages in the faster format")
    .option("--force", "With --finish: do not look for servers of version 1")
    .action(migrate);
}

function migrate(flags: AdminFlags & { finish?: boolean; force?: boolean }): Promise<void> {
  const { force = false } = flags;
  if (force && !flags.finish) throw new Error("--force applies only to --finish. Add that, or leave it out.");
  return withCore(flags, flags.finish ? "write" : "create", async ({ store }) => {
    if (flags.finish) await store.finishUpgrade?.({ force });
    await report(flags, { status: "ok" }, flags.finish ? "The upgrade is finished." : "The schema is up to date.");
  });
}

/** A key that was just made, as text and as fields of JSON. */
interface NewKey {
  id: string;
  lines: string[];
  fields: object;
}

async function makeKey({ applications }: Core, application: string, scope: Scope): Promise<NewKey> {
  const { key, id } = await applications.createKey(application, scope);
  return { id, lines: [key], fields: { key } };
}

async function makeSigningKey({ applications }: Core, application: string, scope: Scope): Promise<NewKey> {
  const { secret, id } = await applications.createSigningKey(application, scope);
  const lines = [`AWS_ACCESS_KEY_ID=${id}`, `AWS_SECRET_ACCESS_KEY=${secret}`];
  return { id, lines, fields: { access_key_id: id, secret_access_key: secret } };
}

/** Only the key goes to standard output, so that a script can capture it. */
async function printNewKey(core: Core, application: string, flags: KeyFlags, scope: Scope = EVERYTHING): Promise<void> {
  const { id, lines, fields } = await (flags.sqs ? makeSigningKey : makeKey)(core, application, scope);
  if (!flags.json) process.stderr.write(`This key has the id ${id}. It is shown only this once:\n`);
  try {
    const json = JSON.stringify({ application, id, ...fields, ...scope });
    for (const line of flags.json ? [json] : lines) await printLine(line);
  } catch (error) {
    const stored = await core.applications.findKey(id);
    await core.applications.revoke(stored ? [stored] : []);
    const remedy = `The key was revoked. For another, run: pigeonhole keys create ${application}`;
    throw new Error(`${(error as Error).message} ${remedy}`, { cause: error });
  }
}

function createApplication(name: string, flags: AdminFlags): Promise<void> {
  return withCore(flags, "create", async (core) => {
    if (!(await core.applications.create(name))) {
      throw new Error(`The application ${name} exists. For another key, run: pigeonhole keys create ${name}`);
    }
    await printNewKey(core, name, flags);
  });
}

function listApplications(flags: AdminFlags): Promise<void> {
  return withCore(flags, "read", async ({ applications }) => {
    const rows: string[][] = [];
    for await (const { name, createdAt, issuer, quota = {} } of applications.list()) {
      if (flags.json) await printLine(JSON.stringify({ name, created: createdAt / 1000, issuer, limits: quota }));
      const limits = Object.entries(quota).map(([limit, value]) => `${flagOf(limit)} ${value}`);
      rows.push([name, dateOf(createdAt), issuer?.issuer ?? "", limits.join(" ")]);
    }
    if (!flags.json) await printTable(["NAME", "CREATED", "ISSUER", "LIMITS"], rows);
  });
}

function revokeApplication(name: string, flags: AdminFlags): Promise<void> {
  return withCore(flags, "write", async ({ applications }) => {
    const keys = await applications.listKeys(name);
    await Promise.all([applications.revoke(keys), applications.revokeTokens(name)]);
    await report(
      flags,
      { revoked: keys.map(keyIdOf) },
      `Revoked ${plural(keys.length, "key")} and all tokens of ${name}.`,
    );
  });
}

function changeApplication(
  name: string,
  flags: AdminFlags,
  change: (current: Application) => Partial<Application>,
): Promise<void> {
  return withCore(flags, "write", async ({ applications }) => {
    await applications.update(name, (current) => ({ ...current, ...change(current) }));
    await report(flags, { status: "ok" }, `Updated ${name}.`);
  });
}

async function trustIssuer(name: string, flags: AdminFlags & IssuerFlags): Promise<void> {
  const issuer = await describeIssuer(flags);
  await changeApplication(name, flags, () => ({ issuer }));
}

function distrustIssuer(name: string, flags: AdminFlags): Promise<void> {
  return changeApplication(name, flags, () => ({ issuer: undefined }));
}

function limitApplication(name: string, flags: AdminFlags): Promise<void> {
  const changes: Partial<Quota> = {};
  for (const limit of QUOTAS.filter((each) => flags[each] !== undefined)) {
    const { data, error } = DECLARATIONS[limit].schema.safeParse(flags[limit]);
    if (error && String(flags[limit]).toLowerCase() !== "default")
      throw new Error(`${flagOf(limit)}: ${error.issues[0]?.message}`);
    changes[limit] = data;
  }
  if (Object.keys(changes).length === 0) throw new Error(`Give at least one of ${QUOTAS.map(flagOf).join(", ")}.`);
  const { store, config, json } = flags;
  return changeApplication(name, { store, config, json }, ({ quota }) => ({ quota: { ...quota, ...changes } }));
}

function createKey(application: string, flags: KeyFlags): Promise<void> {
  const scope = scopeOf(flags);
  return withCore(flags, "write", (core) => printNewKey(core, application, flags, scope));
}

function listKeys(application: string | undefined, flags: AdminFlags): Promise<void> {
  return withCore(flags, "read", async ({ applications }) => {
    const keys = (await applications.listKeys(application)).sort((a, b) => a.createdAt - b.createdAt);
    if (!flags.json) {
      return printTable(
        ["ID", "APPLICATION", "CREATED", "RIGHTS", "QUEUES"],
        keys.map((key) => [
          keyIdOf(key),
          key.application,
          dateOf(key.createdAt),
          key.scope?.rights?.join() ?? "all",
          key.scope?.queues?.join() ?? "*",
        ]),
      );
    }
    for (const key of keys) {
      const { application, createdAt, scope, secret } = key;
      const sqs = secret === undefined ? undefined : true;
      await printLine(JSON.stringify({ id: keyIdOf(key), application, created: createdAt / 1000, sqs, ...scope }));
    }
  });
}

function revokeKey(idOrKey: string, flags: AdminFlags): Promise<void> {
  return withCore(flags, "write", async ({ applications }) => {
    const key = await applications.findKey(idOrKey);
    if (!key)
      throw new Error(
        "No stored key matches. See `pigeonhole keys list`; a key in a config file is revoked by taking it out.",
      );
    await applications.revoke([key]);
    await report(flags, { revoked: [keyIdOf(key)] }, `Revoked key ${keyIdOf(key)} of ${key.application}.`);
  });
}
