import { execFile, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { mkdir, mkdtemp, rename, rm } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

/** What a local node runs on. */
export interface Toolchain {
  javaHome: string;
  jarDirectory: string;
}

const pom = fileURLToPath(new URL("pom.xml", import.meta.url));
const supportedJava = new Set(["11", "17"]);
const noJava = "Cassandra 5.0 needs Java 11 or 17: install one, or point JAVA_HOME at it";

/** Says what this machine lacks to run a local node, or nothing if it can run one. */
export function missingToolchain(): string | undefined {
  if (process.platform === "win32") return "a local Cassandra needs Linux, macOS or WSL";
  if (!findJavaHome()) return noJava;
  if (!existsSync(jarDirectory("Cassandra", pom)) && spawnSync("mvn", ["--version"]).status !== 0) {
    return "Cassandra's jars are fetched with Maven: install it, so that `mvn` is on the PATH";
  }
  return undefined;
}

/** Finds Java, and fetches Cassandra's jars unless an earlier run has. */
export async function prepareToolchain(): Promise<Toolchain> {
  const javaHome = findJavaHome();
  const missing = missingToolchain();
  if (missing || !javaHome) throw new Error(missing ?? noJava);
  return { javaHome, jarDirectory: await jarsOf("Cassandra", pom) };
}

/** The directory that has the jars which a POM names. They are fetched unless an earlier run has. */
export async function jarsOf(name: string, pom: string): Promise<string> {
  const directory = jarDirectory(name, pom);
  if (!existsSync(directory)) await fetchJars(name, pom, directory);
  return directory;
}

let knownJavaHome: string | undefined;

function findJavaHome(): string | undefined {
  if (knownJavaHome) return knownJavaHome;
  for (const java of javaCandidates()) {
    const properties = spawnSync(java, ["-XshowSettings:properties", "-version"], { encoding: "utf8" }).stderr ?? "";
    if (supportedJava.has(/java\.specification\.version = (\S+)/.exec(properties)?.[1] ?? "")) {
      knownJavaHome = /java\.home = (.+)/.exec(properties)?.[1];
      break;
    }
  }
  return knownJavaHome;
}

/** The default Java is often too new for Cassandra, so the usual places for others are tried after it. */
function javaCandidates(): string[] {
  const under = (parent: string, java: string): string[] =>
    existsSync(parent) ? readdirSync(parent).map((name) => join(parent, name, java)) : [];
  return [
    ...(process.env.JAVA_HOME ? [join(process.env.JAVA_HOME, "bin/java")] : []),
    "java",
    ...under("/usr/lib/jvm", "bin/java"),
    ...under("/Library/Java/JavaVirtualMachines", "Contents/Home/bin/java"),
  ];
}

/** Named after the POM's content, so that a new version never meets the old one's jars. */
function jarDirectory(name: string, pom: string): string {
  const cache = process.env.XDG_CACHE_HOME || join(homedir(), ".cache");
  const digest = createHash("sha256").update(readFileSync(pom)).digest("hex");
  return join(cache, "pigeonhole", `${name.toLowerCase()}-${digest.slice(0, 12)}`);
}

async function fetchJars(name: string, pom: string, directory: string): Promise<void> {
  console.error(`Fetching ${name} (once) into ${directory}`);
  await mkdir(join(directory, ".."), { recursive: true });
  // Renamed into place when whole: an interrupted or concurrent run never sees half of the jars.
  const partial = await mkdtemp(`${directory}.partial-`);
  try {
    const goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", `-DoutputDirectory=${partial}`];
    await promisify(execFile)("mvn", ["--batch-mode", "--quiet", "--file", pom, ...goal]);
    await rename(partial, directory);
  } catch (error) {
    if (existsSync(directory)) return;
    const { stdout = "", message } = error as Error & { stdout?: string };
    throw new Error(`Maven could not fetch ${name}: ${message}\n${stdout}`);
  } finally {
    await rm(partial, { recursive: true, force: true });
  }
}
