import { once } from "node:events";
import type { Command } from "commander";
import type { Core } from "../core/core.ts";
import { VERSION } from "../model/version.ts";
import { SETTING_NAMES } from "../server/settings.ts";
import { describeStore } from "../store/open.ts";
import { addSettingFlags, type Flags, loadConfiguration, unknownVariables } from "./configuration.ts";
import { tuneRuntime } from "./runtime.ts";

const FIRST_APPLICATION = "demo";

export function addServeCommand(program: Command): void {
  addSettingFlags(program.command("serve").description("Run the server"), SETTING_NAMES)
    .addHelpText(
      "after",
      "\nEach setting is also a variable, such as PIGEONHOLE_LOG_LEVEL, and a line under [pigeonhole] in the config" +
        "\nfile, such as log_level. A flag overrides a variable, and a variable overrides the file.",
    )
    .action(serve);
}

async function serve(flags: Flags): Promise<void> {
  const { settings, file, ignoredVariables } = loadConfiguration(flags);
  tuneRuntime();
  // Loaded here, so that the commands which only call a server start quickly.
  const [{ createLogger }, { startServer }] = await Promise.all([
    import("../server/logger.ts"),
    import("../server/server.ts"),
  ]);
  const logger = createLogger(settings.logLevel, "stdout");
  if (file && file.ignoredSections.length > 0) {
    logger.info(
      { sections: file.ignoredSections },
      "Passing over sections of the config file that are not Pigeonhole's",
    );
  }

  if (ignoredVariables.length > 0) {
    logger.info({ variables: ignoredVariables }, "Passing over variables that are a service's address, not a port");
  }
  for (const warning of unknownVariables()) logger.warn(warning);

  const stopping = new AbortController();
  const signalled = once(stopping.signal, "abort");
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => stopping.abort());
  let key: string | undefined;
  const server = await startServer({
    settings,
    logger,
    applicationKeys: file?.applicationKeys ?? {},
    waitForStore: stopping.signal,
    async prepare(core) {
      key = await createFirstApplication(core);
    },
  }).catch((error: unknown) => {
    if (!stopping.signal.aborted) throw error;
  });
  if (!server) return void logger.info("Stopped");
  try {
    logger.info(
      { url: server.url, metricsUrl: server.metricsUrl, store: describeStore(settings.store), version: VERSION },
      "Listening",
    );
    // Not through the logger: keys are never logged.
    if (key) process.stderr.write(welcome(server.url, key));
    await signalled;
    logger.info("Shutting down");
  } finally {
    await server.close();
  }
  logger.info("Stopped");
}

/** On an empty store, makes an application and returns its key. Of servers that start together, only one does. */
async function createFirstApplication({ applications }: Core): Promise<string | undefined> {
  const isEmpty = (await applications.list().next()).done;
  if (!isEmpty || !(await applications.create(FIRST_APPLICATION))) return undefined;
  return (await applications.createKey(FIRST_APPLICATION)).key;
}

function welcome(url: string, key: string): string {
  const curl = `curl -H "Authorization: Application ${key}"`;
  const base = `${url}/v1/${FIRST_APPLICATION}`;
  return `
Created the application "${FIRST_APPLICATION}". Its key is shown only this once:

  ${key}

Create a queue, post a message, and poll for it:

  ${curl} ${base} -d queue_name=hello
  ${curl} ${base}/hello -H "Content-Type: text/plain" -d "Hello, world"
  ${curl} "${base}/hello?since=0"

The console is at ${url}/console
If the key is lost, "pigeonhole keys create ${FIRST_APPLICATION}" makes another.

`;
}
