import { z } from "zod";
import { integer, list, text } from "../http/fields.ts";
import { MAX_TTL_SECONDS } from "../model/limits.ts";
import { bytes, count, logLevel, seconds, withLowerCaseScheme } from "./setting-values.ts";

const MiB = 2 ** 20;

/** The settings of a server. Each is also a flag, a `PIGEONHOLE_*` variable and a line in the config file. */
export interface Settings {
  host: string;
  port: number;
  store: string;
  logLevel: "silent" | "error" | "warn" | "info" | "debug";
  tlsCert: string | undefined;
  tlsKey: string | undefined;
  publicUrl: string | undefined;
  metricsPort: number | undefined;
  metricsHost: string;
  pushAllow: string[];
  maxBodyBytes: number;
  maxBlobBytes: number;
  maxRequestBytes: number;
  maxBatchMessages: number;
  maxAnswerBytes: number;
  maxBufferedBytes: number;
  maxConnections: number;
  uploadTimeoutSeconds: number;
  requestTimeoutSeconds: number;
  shutdownTimeoutSeconds: number;
  maxRequestsPerSecond: number;
  maxQueues: number;
  maxStoredBytes: number;
  maxTtlSeconds: number;
  maxStreams: number;
}

export interface Declaration<Value> {
  /** What the flag's argument is called in the help. */
  argument: string;
  description: string;
  default: Value;
  schema: z.ZodType<Value>;
}

const declare = <Value>(
  argument: string,
  schema: z.ZodType<Value>,
  value: NoInfer<Value>,
  description: string,
): Declaration<Value> => ({
  argument,
  schema,
  default: value,
  description,
});

const word = text(4096);
const port = integer(0, 65_535);
const cidr = z.union([z.cidrv4(), z.cidrv6(), z.ipv4(), z.ipv6()], { error: "Not a network such as 10.0.0.0/8" });
const webUrl = z.url({ protocol: /^https?$/, error: "Not an http or https URL" });

export const DECLARATIONS: { [Name in keyof Settings]: Declaration<Settings[Name]> } = {
  host: declare("address", word, "127.0.0.1", "Address to listen on"),
  port: declare("port", port, 5001, "Port to listen on, or 0 for any free one"),
  store: declare(
    "url",
    word.transform(withLowerCaseScheme),
    "sqlite:data/pigeonhole.db",
    "sqlite:PATH, memory, or cassandra://host/keyspace",
  ),
  logLevel: declare("level", logLevel, "info", "silent, error, warn, info, or debug to log every request"),
  tlsCert: declare("file", word.optional(), undefined, "PEM certificate chain, to serve HTTPS"),
  tlsKey: declare("file", word.optional(), undefined, "PEM private key of the certificate"),
  publicUrl: declare(
    "url",
    webUrl.optional(),
    undefined,
    "Where push subscribers reach this service, if not at its own address",
  ),
  metricsPort: declare("port", port.optional(), undefined, "Port to serve Prometheus metrics on"),
  metricsHost: declare("address", word, "127.0.0.1", "Address to serve Prometheus metrics on"),
  pushAllow: declare(
    "cidr",
    list(cidr, 1000),
    [],
    "Loopback, private or link-local network that push may deliver to; repeatable",
  ),
  // Cassandra refuses a mutation of over 16 MiB.
  maxBodyBytes: declare("bytes", bytes(1, 8 * MiB), MiB, "Largest message body"),
  maxBlobBytes: declare("bytes", bytes(0), 1024 * MiB, "Largest body that is streamed in as a blob, or 0 for no blobs"),
  maxRequestBytes: declare("bytes", bytes(1, 256 * MiB), 16 * MiB, "Largest request"),
  maxBatchMessages: declare("count", count(1, 10_000), 1000, "Most messages in one post"),
  maxAnswerBytes: declare("bytes", bytes(1, 256 * MiB), 16 * MiB, "Largest answer to a read or a reservation"),
  maxBufferedBytes: declare(
    "bytes",
    bytes(1),
    192 * MiB,
    "Memory for all that is in flight: requests, answers and pushes",
  ),
  maxConnections: declare("count", count(1), 100_000, "Most open connections"),
  uploadTimeoutSeconds: declare(
    "seconds",
    seconds(1, 3600),
    30,
    "Time allowed for a request's headers, again for its body, and for a reader to take more of an answer",
  ),
  requestTimeoutSeconds: declare("seconds", seconds(1, 3600), 25, "Time allowed to answer, beyond any wait asked for"),
  shutdownTimeoutSeconds: declare("seconds", seconds(0, 3600), 10, "Time allowed for requests to finish at shutdown"),
  maxRequestsPerSecond: declare("count", count(0), 0, "For each application on this server, or 0 for no limit"),
  maxQueues: declare("count", count(0), 0, "For each application, or 0 for no limit"),
  maxStoredBytes: declare("bytes", bytes(0), 0, "Messages that each application may keep, or 0 for no limit"),
  maxTtlSeconds: declare("seconds", seconds(0, MAX_TTL_SECONDS), MAX_TTL_SECONDS, "Longest TTL for each application"),
  maxStreams: declare(
    "count",
    count(0),
    25_000,
    "Open streams and waiting requests for each application on this server, or 0 for no limit",
  ),
};

export const SETTING_NAMES = Object.keys(DECLARATIONS) as (keyof Settings)[];

/** A setting's name in the config file. */
export const snakeNameOf = (name: string): string => name.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`);
export const flagOf = (name: string): string => `--${snakeNameOf(name).replaceAll("_", "-")}`;
export const variableOf = (name: string): string => `PIGEONHOLE_${snakeNameOf(name).toUpperCase()}`;

/** Somewhere that settings come from. */
export interface Source {
  valueOf(name: keyof Settings): unknown;
  /** How the user would know the setting there. */
  labelOf(name: keyof Settings): string;
}

/** Takes each setting from the first source that has it. */
export function resolveSettings(sources: readonly Source[]): Settings {
  const resolve = (name: keyof Settings): unknown => {
    const source = sources.find((candidate) => (candidate.valueOf(name) ?? "") !== "");
    if (!source) return DECLARATIONS[name].default;
    const { data, error } = DECLARATIONS[name].schema.safeParse(source.valueOf(name));
    if (error) throw new Error(`${source.labelOf(name)}: ${error.issues[0]?.message}`);
    return data;
  };
  const settings = Object.fromEntries(SETTING_NAMES.map((name) => [name, resolve(name)])) as unknown as Settings;
  if ((settings.tlsCert === undefined) !== (settings.tlsKey === undefined)) {
    throw new Error("HTTPS needs both --tls-cert and --tls-key.");
  }
  return settings;
}
