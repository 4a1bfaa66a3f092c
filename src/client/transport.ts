import { errorFor, noAnswer, readJson } from "./answers.ts";
import { amend, isTransient, messageOf, PigeonholeError } from "./errors.ts";
import { after, backoffSeconds, monotonicSeconds, onAbort, sleep } from "./timing.ts";
import { registeredSdk, type Sdk } from "./tracing.ts";
import type { ClientOptions } from "./types.ts";
import { Warnings } from "./warnings.ts";
import type { Fields } from "./wire.ts";

/** Servers remember an idempotency key for ten minutes. No attempt starts so late that it might be forgotten. */
const LATEST_ATTEMPT_SECONDS = 8 * 60;

/** With any other settings, Node's fetch keeps a copy of all that it sends, in case of a redirect. */
const STREAMING = { duplex: "half", redirect: "error", window: null } as const;

export interface Call {
  method: "GET" | "POST" | "PUT" | "DELETE";
  path: string;
  query?: Fields;
  headers?: Record<string, string>;
  json?: unknown;
  body?: string | Uint8Array | Blob;
  /** A body that is read as it is sent. The timeout starts again whenever `onMoved` is called. */
  stream?: { open(onMoved: () => void): ReadableStream<Uint8Array>; size: number | undefined; isOnce: boolean };
  /** A field that the answer must have. A proxy may say `"status": "ok"` too. */
  expects?: string;
  /** How long the server may hold the request on purpose. */
  waitSeconds?: number;
  /** Doing it twice would do harm, so it is retried only when it surely had no effect. */
  unrepeatable?: boolean;
  /** A token function that throws is retried like an outage. Otherwise the caller gets its error. */
  retriesToken?: boolean;
  /** Shortens the client's timeout. */
  timeoutSeconds?: number;
  /** With no answer after this long, later calls go to the next server, while this one waits on. */
  failOverSeconds?: number;
  signal?: AbortSignal;
}

/** Reads a successful answer. It is part of each attempt, since an answer can stall or break off too. */
type Receive<Answer> = (response: Response, server: string) => Promise<Answer>;

class TokenError extends PigeonholeError {
  constructor(cause: unknown) {
    super("unavailable", `The token function failed: ${messageOf(cause)}`, { cause });
  }
}

/** Sends calls to the server that last worked, and to the next one when that fails. */
export class Transport {
  readonly servers: readonly string[];
  readonly timeoutSeconds: number;
  readonly retrySeconds: number;
  readonly warnings: Warnings;
  readonly #authorization: () => string | undefined | Promise<string>;
  readonly #fetch: typeof fetch | undefined;
  readonly #isTracing: boolean;
  #current = 0;

  constructor(options: ClientOptions) {
    this.warnings = new Warnings(options.onWarning);
    this.warnings.checked("Client", options);
    this.servers = [options.url].flat().map(serverUrl);
    if (this.servers.length === 0) throw new TypeError("url must name at least one server");
    this.#authorization = authorizer(options);
    this.#fetch = options.fetch;
    this.#isTracing = options.tracing ?? true;
    this.timeoutSeconds = options.timeoutSeconds ?? 30;
    this.retrySeconds = options.retrySeconds ?? 15;
    if (!(this.timeoutSeconds > 0)) throw new RangeError("timeoutSeconds must be greater than 0");
    if (!(this.retrySeconds >= 0)) throw new RangeError("retrySeconds must be 0 or more");
  }

  /** OpenTelemetry's SDK, if this client is to make spans with it. */
  get sdk(): Sdk | undefined {
    return this.#isTracing ? registeredSdk() : undefined;
  }

  json<Answer = Fields>(call: Call): Promise<Answer> {
    return this.send(call, (response, server) => this.read<Answer>(response, server, call.expects));
  }

  /** Makes a single attempt, for a caller that does its own retrying. */
  jsonOnce<Answer = Fields>(call: Call): Promise<Answer> {
    return this.#attempt(call, bodyOf(call), (response, server) => this.read<Answer>(response, server, call.expects));
  }

  /** Reads a success. Its warnings are reported, and are no part of the result. */
  async read<Answer>(response: Response, server: string, expects?: string): Promise<Answer> {
    const { warnings, ...answer } = await readJson<Fields>(response, server, expects);
    if (Array.isArray(warnings)) this.warnings.report(warnings);
    return answer as Answer;
  }

  /** Makes the call, retrying while it is safe to. */
  async send<Answer>(call: Call, receive: Receive<Answer>): Promise<Answer> {
    const body = bodyOf(call);
    let giveUpAt = Infinity;
    let maybeApplied = false;

    for (let attempt = 1; ; attempt++) {
      const startedAt = monotonicSeconds();
      try {
        return await this.#attempt(call, body, receive);
      } catch (caught) {
        if (!(caught instanceof PigeonholeError) || call.signal?.aborted) throw caught;
        // The token function's own error could not say that an earlier attempt may have worked.
        if (caught instanceof TokenError && !call.retriesToken && !maybeApplied) throw caught.cause;
        maybeApplied ||= caught.maybeApplied && call.method !== "GET";
        if (maybeApplied) giveUpAt = Math.min(giveUpAt, startedAt + LATEST_ATTEMPT_SECONDS);
        const error = amend(caught, { maybeApplied });
        if (!isTransient(error) || (maybeApplied && call.unrepeatable) || call.stream?.isOnce) throw error;

        const now = monotonicSeconds();
        const hasUntriedServer = error.code === "unavailable" && attempt < this.servers.length;
        if (hasUntriedServer && now < giveUpAt) continue;
        giveUpAt = Math.min(giveUpAt, now + this.retrySeconds);
        const pause = Math.max(error.retryAfterSeconds ?? 0, backoffSeconds(attempt, 0.05, 2));
        if (now + pause > giveUpAt) throw error;
        await sleep(pause, call.signal);
        // A process that was suspended can wake long after it meant to.
        if (maybeApplied && monotonicSeconds() > giveUpAt + 60) throw error;
      }
    }
  }

  /** Rejects with a PigeonholeError, or with the reason of `call.signal`. */
  async #attempt<Answer>(call: Call, body: Call["body"], receive: Receive<Answer>): Promise<Answer> {
    call.signal?.throwIfAborted();
    const index = this.#current;
    const server = this.servers[index] as string;
    const seconds = Math.min(this.timeoutSeconds, call.timeoutSeconds ?? Infinity) + (call.waitSeconds ?? 0);
    const attempt = new AbortController();
    let isSent = false;
    let hasEnded = false;
    const startTimeout = (): (() => void) =>
      after(seconds, () => attempt.abort(new Error(`timed out after ${seconds} s`)));
    let cancelTimeout = startTimeout();
    const onMoved = (): void => {
      cancelTimeout();
      if (!hasEnded) cancelTimeout = startTimeout();
    };

    const exchange = async (): Promise<Answer> => {
      const authorization = await this.#authorization();
      attempt.signal.throwIfAborted();
      isSent = true;
      const response = await this.#request(
        server,
        call,
        call.stream?.open(onMoved) ?? body,
        authorization,
        attempt.signal,
      );
      if (!response.ok) throw errorFor(response, server, await response.text());
      this.warnings.reportHeader(response.headers.get("x-warning"));
      return receive(response, server);
    };
    const cleanUps = [onAbort(call.signal, () => attempt.abort(call.signal?.reason))];
    if (call.failOverSeconds) cleanUps.push(after(call.failOverSeconds, () => this.#moveOnFrom(index)));
    try {
      // A token function gets no signal, and a custom fetch may ignore it.
      return await new Promise<Answer>((resolve, reject) => {
        attempt.signal.addEventListener("abort", () => reject(attempt.signal.reason));
        exchange().then(resolve, reject);
      });
    } catch (caught) {
      call.signal?.throwIfAborted();
      if (caught instanceof PigeonholeError && !isSent) throw caught;
      if (!isSent) throw new PigeonholeError("unavailable", `The token function ${messageOf(caught)}`);
      const error = caught instanceof PigeonholeError ? caught : noAnswer(server, caught);
      if (error.code === "unavailable") this.#moveOnFrom(index);
      throw error;
    } finally {
      hasEnded = true;
      cancelTimeout();
      for (const cleanUp of cleanUps) cleanUp();
      // A server that refuses an upload does not wait for the rest.
      if (call.stream) attempt.abort();
    }
  }

  #request(
    server: string,
    call: Call,
    body: Call["body"] | ReadableStream<Uint8Array>,
    authorization: string | undefined,
    signal: AbortSignal,
  ): Promise<Response> {
    const headers = { ...call.headers };
    if (authorization) headers.authorization = authorization;
    if (call.json !== undefined) headers["content-type"] = "application/json";
    if (call.stream?.size !== undefined) headers["content-length"] = String(call.stream.size);
    return (this.#fetch ?? fetch)(server + call.path + queryString(call.query), {
      method: call.method,
      headers,
      body: body as BodyInit | undefined,
      signal,
      // Following a redirect would turn a post into a read, and report it as stored.
      // With "error", Node 20 and 22 can lose the signal while the answer is being read.
      redirect: "manual",
      ...(call.stream && STREAMING),
    });
  }

  /** A call that fails late must not move the others off a server that they have since found. */
  #moveOnFrom(index: number): void {
    if (this.#current === index) this.#current = (index + 1) % this.servers.length;
  }
}

function bodyOf(call: Call): Call["body"] {
  return call.json === undefined ? call.body : JSON.stringify(call.json);
}

function serverUrl(given: string | URL): string {
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (!url || !["http:", "https:"].includes(url.protocol)) {
    throw new TypeError("url must start with http:// or https://, as in http://127.0.0.1:5001");
  }
  if (url.username || url.password) throw new TypeError("url must not hold credentials: give a key or a token");
  return url.origin + url.pathname.replace(/\/+$/, "");
}

function authorizer({ key, token }: ClientOptions): () => string | undefined | Promise<string> {
  if (key && token) throw new TypeError("Give a key or a token, not both");
  if (typeof token === "function") return () => askForToken(token);
  const header = key ? credential("Application", key) : token && credential("Bearer", token);
  return () => header;
}

async function askForToken(token: () => string | Promise<string>): Promise<string> {
  try {
    return credential("Bearer", await token());
  } catch (error) {
    throw new TokenError(error);
  }
}

/** Checked here because fetch quotes a header that it rejects, which would put the secret in a log. */
function credential(scheme: string, secret: string): string {
  const trimmed = secret.trim();
  if (!/^[ -~]+$/.test(trimmed)) throw new TypeError("A key or token must be one line of printable ASCII");
  return `${scheme} ${trimmed}`;
}

function queryString(query: Fields = {}): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  return given.length === 0 ? "" : `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`;
}
