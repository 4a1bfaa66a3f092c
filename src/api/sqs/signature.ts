// AWS Signature Version 4, in an Authorization header or in a presigned URL.

import { createHmac, hash, timingSafeEqual } from "node:crypto";
import type { IncomingHttpHeaders } from "node:http";
import { LRUCache } from "lru-cache";
import { echo, SqsError } from "./errors.ts";
import type { Pair } from "./form.ts";

export const ALGORITHM = "AWS4-HMAC-SHA256";
const MAX_SKEW_MS = 15 * 60_000;
const MAX_PRESIGNED_SECONDS = 7 * 86_400;

const CREDENTIAL = /^([^/]+)\/(\d{8}\/([\w-]{1,64})\/([\w-]{1,64})\/aws4_request)$/;
const TIMESTAMP = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/;

/** All that a signature covers, but for the body. */
export interface SignedRequest {
  method: string;
  /** As it was sent. */
  path: string;
  query: readonly Pair[];
  headers: IncomingHttpHeaders;
}

/** What a request says of its signature. None of it can be trusted until `checkSignature` has returned. */
export interface Signature {
  keyId: string;
  /** The day, region and service that it is for. */
  scope: string;
  region: string;
  timestamp: string;
  signedHeaders: string;
  digest: Buffer;
}

type Parts = Partial<Record<"Credential" | "SignedHeaders" | "Signature" | "Date" | "Expires", string>>;

const incomplete = (message: string): SqsError => new SqsError("IncompleteSignature", message);
const mismatch = (message: string): SqsError => new SqsError("SignatureDoesNotMatch", message);

function headerOf(headers: IncomingHttpHeaders, name: string): string | undefined {
  const value = headers[name];
  return typeof value === "string" ? value : undefined;
}

function partsOf({ headers, query }: SignedRequest): Parts {
  const { authorization } = headers;
  if (authorization?.startsWith(`${ALGORITHM} `)) {
    const part = (pattern: RegExp): string | undefined => pattern.exec(authorization)?.[1];
    return {
      Credential: part(/[ ,]Credential=([^ ,]+)/),
      SignedHeaders: part(/[ ,]SignedHeaders=([^ ,]+)/),
      Signature: part(/[ ,]Signature=([^ ,]+)/),
      Date: headerOf(headers, "x-amz-date"),
    };
  }
  const part = (name: string): string | undefined => query.find(([key]) => key === `X-Amz-${name}`)?.[1];
  if (part("Algorithm") !== ALGORITHM) {
    throw new SqsError(
      "MissingAuthenticationToken",
      `Request is missing Authentication Token. Sign it with ${ALGORITHM}.`,
    );
  }
  return {
    Credential: part("Credential"),
    SignedHeaders: part("SignedHeaders"),
    Signature: part("Signature"),
    Date: part("Date"),
    Expires: part("Expires"),
  };
}

const timestampAt = (time: number): string => new Date(time).toISOString().replace(/[-:]|\.\d+/g, "");

function checkTime(timestamp: string, expires: string | undefined, now: number): void {
  const signedAt = TIMESTAMP.test(timestamp)
    ? Date.parse(timestamp.replace(TIMESTAMP, "$1-$2-$3T$4:$5:$6Z"))
    : Number.NaN;
  if (Number.isNaN(signedAt)) throw incomplete("X-Amz-Date must be in ISO-8601 'basic format', as 20261224T120000Z.");
  if (expires !== undefined && !(/^\d+$/.test(expires) && Number(expires) <= MAX_PRESIGNED_SECONDS)) {
    throw incomplete(`X-Amz-Expires must be a number of seconds, up to ${MAX_PRESIGNED_SECONDS}.`);
  }
  const earliest = now - (expires === undefined ? MAX_SKEW_MS : Number(expires) * 1000);
  if (signedAt < earliest) {
    throw mismatch(`Signature expired: ${timestamp} is now earlier than ${timestampAt(earliest)}`);
  }
  if (signedAt > now + MAX_SKEW_MS) {
    throw mismatch(`Signature not yet current: ${timestamp} is still later than ${timestampAt(now + MAX_SKEW_MS)}`);
  }
}

/** Reads a request's signature, and refuses it if that needs neither the secret nor the body. */
export function signatureOf(request: SignedRequest, now: number): Signature {
  const { Credential = "", SignedHeaders: signedHeaders, Signature: hex, Date: timestamp, Expires } = partsOf(request);
  const [, keyId, scope, region, service] = CREDENTIAL.exec(Credential) ?? [];
  if (!keyId || !scope || !region) throw incomplete("Credential must be KEY/DATE/REGION/sqs/aws4_request.");
  if (!signedHeaders || !hex || !timestamp) throw incomplete("SignedHeaders, Signature and X-Amz-Date are required.");
  if (service !== "sqs") throw mismatch("Credential should be scoped to correct service: 'sqs'.");
  checkTime(timestamp, Expires, now);
  if (!scope.startsWith(timestamp.slice(0, 8))) {
    throw mismatch(`Date in Credential scope does not match YYYYMMDD from X-Amz-Date: '${echo(timestamp)}'.`);
  }
  // Without these, a request that was overheard could be sent to another server, or as another action.
  const names = signedHeaders.split(";");
  const unsigned = ["host", "x-amz-target"].find((name) => name in request.headers && !names.includes(name));
  if (unsigned) throw incomplete(`'${unsigned}' must be a 'SignedHeader' in the AWS Authorization.`);
  return { keyId, scope, region, timestamp, signedHeaders, digest: Buffer.from(hex, "hex") };
}

/** RFC 3986 spares fewer characters than JavaScript does. */
const encode = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);

const compare = (a: string, b: string): number => (a < b ? -1 : a > b ? 1 : 0);

function canonicalQuery(query: readonly Pair[]): string {
  return query
    .filter(([name]) => name !== "X-Amz-Signature")
    .map(([name, value]): Pair => [encode(name), encode(value)])
    .sort((a, b) => compare(a[0], b[0]) || compare(a[1], b[1]))
    .map((pair) => pair.join("="))
    .join("&");
}

function canonicalRequest(
  { method, path, query, headers }: SignedRequest,
  signedHeaders: string,
  body: Buffer,
): string {
  const lines = [...new Set(signedHeaders.split(";"))].map(
    (name) => `${name}:${headerOf(headers, name)?.replace(/\s+/g, " ") ?? ""}\n`,
  );
  const encodedPath = path === "/" ? path : path.split("/").map(encode).join("/");
  return [method, encodedPath, canonicalQuery(query), lines.join(""), signedHeaders, hash("sha256", body)].join("\n");
}

const hmac = (key: string | Buffer, text: string): Buffer => createHmac("sha256", key).update(text).digest();

/** Deriving one takes four HMACs, and it lasts a day. Only those that have checked a good signature are kept. */
const derivedKeys = new LRUCache<string, Buffer>({ max: 10_000 });

export function checkSignature(request: SignedRequest, body: Buffer, signature: Signature, secret: string): void {
  const { scope, timestamp, signedHeaders, digest } = signature;
  const name = `${scope} ${secret}`;
  const known = derivedKeys.get(name);
  const key = known ?? scope.split("/").reduce(hmac, Buffer.from(`AWS4${secret}`));
  const canonical = hash("sha256", canonicalRequest(request, signedHeaders, body));
  const expected = hmac(key, `${ALGORITHM}\n${timestamp}\n${scope}\n${canonical}`);
  if (digest.length !== expected.length || !timingSafeEqual(digest, expected)) {
    throw mismatch(
      "The request signature we calculated does not match the signature you provided. Check your AWS Secret Access " +
        "Key and signing method. A proxy must leave the Host header and the path as they were sent.",
    );
  }
  if (!known) derivedKeys.set(name, key);
}
