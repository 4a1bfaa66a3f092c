// A message's attributes are its metadata, so that every dialect sees them. Only their types are SQS's own.

import { createHash } from "node:crypto";
import { MAX_METADATA_BYTES } from "../../model/limits.ts";
import type { Attributes, SqsLabels } from "../../model/message.ts";
import { sumOf } from "../../support/collections.ts";
import { echo, invalid } from "./errors.ts";
import { isCarriable, type Members, mapOf } from "./members.ts";

export interface MessageAttribute {
  name: string;
  type: string;
  /** In base64, if the type is binary. */
  value: string;
}

const MAX_ATTRIBUTES = 10;
const MAX_NAME_CHARACTERS = 256;
const NUMBER = /^[+-]?(?:\d{1,256}(?:\.\d{0,256})?|\.\d{1,256})(?:e[+-]?\d{1,3})?$/i;

const isBinary = (type: string): boolean => type.startsWith("Binary");
const isBase64 = (text: string): boolean => Buffer.from(text, "base64").toString("base64") === text;
const encodingOf = (type: string): BufferEncoding => (isBinary(type) ? "base64" : "utf8");

function nameFault(name: string): string | undefined {
  if (name.length > MAX_NAME_CHARACTERS) return `It can be at most ${MAX_NAME_CHARACTERS} characters long`;
  if (!/^[\p{L}\p{N}_.-]+$/u.test(name)) return "It can contain only letters, digits, underscores, hyphens and periods";
  if (/^(?:aws|amazon)\./i.test(name)) return "Names that begin with 'AWS.' or 'Amazon.' are reserved for internal use";
  return /^\.|\.\.|\.$/.test(name) ? "It cannot begin or end with a period, or have two in a row" : undefined;
}

function attributeOf([name, members]: [string, Members]): MessageAttribute {
  const subject = `attribute '${echo(name)}'`;
  const type = members.text("DataType") ?? "";
  if (type === "") throw invalid(`The message ${subject} must contain a non-empty message attribute type.`);
  const [, kind] = /^(String|Number|Binary)(?:$|\.)/.exec(type) ?? [];
  if (!kind || type.length > MAX_NAME_CHARACTERS || !isCarriable(type)) {
    throw invalid(
      `The type of message (user) ${subject} is invalid. You must use only the following supported type prefixes: ` +
        "Binary, Number, String.",
    );
  }
  const value = members.text(isBinary(type) ? "BinaryValue" : "StringValue") ?? "";
  if (value === "") throw invalid(`Message (user) ${subject} must contain a non-empty value of type '${kind}'.`);
  if (isBinary(type) && !isBase64(value)) throw invalid(`The BinaryValue of message (user) ${subject} is not base64.`);
  if (kind === "Number" && !NUMBER.test(value)) {
    throw invalid(`Can't cast the value of message (user) ${subject} to a number.`);
  }
  if (!isCarriable(value)) throw invalid(`Message (user) ${subject} contains an invalid binary character.`);
  return { name, type, value };
}

export function givenAttributes(entry: Members): MessageAttribute[] {
  const given = entry.structureMap("MessageAttributes");
  if (given.length > MAX_ATTRIBUTES) {
    throw invalid(`Number of message attributes [${given.length}] exceeds the allowed maximum [${MAX_ATTRIBUTES}].`);
  }
  for (const [name] of given) {
    const fault = nameFault(name);
    if (fault) throw invalid(`Message (user) attribute name '${echo(name)}' is invalid. ${fault}.`);
  }
  return given.map(attributeOf);
}

const MAX_TRACE_HEADER_CHARACTERS = 1024;

export const isTraceHeader = (text: string): boolean => text !== "" && text.length <= MAX_TRACE_HEADER_CHARACTERS;

/** The one system attribute that a sender may set. */
export function givenTraceHeader(entry: Members): MessageAttribute | undefined {
  const attributes = entry.structureMap("MessageSystemAttributes").map(attributeOf);
  for (const { name, type, value } of attributes) {
    if (name !== "AWSTraceHeader") throw invalid(`Message system attribute name '${echo(name)}' is invalid.`);
    if (type !== "String" || !isTraceHeader(value)) {
      throw invalid(`AWSTraceHeader must be a String of at most ${MAX_TRACE_HEADER_CHARACTERS} characters.`);
    }
  }
  return attributes[0];
}

/** What attributes add to the size of their message. */
export const bytesIn = (attributes: readonly MessageAttribute[]): number =>
  sumOf(
    attributes,
    ({ name, type, value }) => Buffer.byteLength(name + type) + Buffer.byteLength(value, encodingOf(type)),
  );

/** Most SDKs work this out too, and throw if it differs. */
export function digestOf(attributes: readonly MessageAttribute[]): string | undefined {
  if (attributes.length === 0) return undefined;
  const md5 = createHash("md5");
  const addField = (bytes: Buffer): void => {
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(bytes.length);
    md5.update(length).update(bytes);
  };
  for (const { name, type, value } of attributes.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
    addField(Buffer.from(name));
    addField(Buffer.from(type));
    md5.update(Buffer.of(isBinary(type) ? 2 : 1));
    addField(Buffer.from(value, encodingOf(type)));
  }
  return md5.digest("hex");
}

/** How core is to keep them. */
export function toMetadata(attributes: readonly MessageAttribute[]): Pick<Attributes, "metadata"> & SqsLabels {
  const metadata = mapOf(attributes.map(({ name, value }) => [name, value]));
  const types = mapOf(attributes.filter(({ type }) => type !== "String").map(({ name, type }) => [name, type]));
  const isLarge = metadata && Buffer.byteLength(JSON.stringify(metadata)) > MAX_METADATA_BYTES;
  return isLarge ? { types, largeMetadata: metadata } : { types, metadata };
}

/** Another dialect may have written over a value. SDKs fail the whole receive if one does not fit its type. */
function typeFor(value: string, type = "String"): string {
  const fits = isBinary(type) ? isBase64(value) : !type.startsWith("Number") || NUMBER.test(value);
  return fits ? type : "String";
}

/** A stored message's attributes. Another dialect's metadata may have some that SQS cannot carry, which are left out. */
export function fromMetadata({ metadata, traceparent, tracestate, sqs }: Attributes = {}): MessageAttribute[] {
  const types = new Map(Object.entries(sqs?.types ?? {}));
  return Object.entries({ traceparent, tracestate, ...sqs?.largeMetadata, ...metadata }).flatMap(([name, value]) =>
    value && isCarriable(value) && !nameFault(name) ? { name, type: typeFor(value, types.get(name)), value } : [],
  );
}

export function isAskedFor(patterns: readonly string[], name: string): boolean {
  return patterns.some((pattern) =>
    pattern.endsWith(".*") ? name.startsWith(pattern.slice(0, -2)) : pattern === name || /^(?:all|\*)$/i.test(pattern),
  );
}

export const presentAttributes = (attributes: readonly MessageAttribute[]): object | undefined =>
  mapOf(
    attributes.map(({ name, type, value }) => [
      name,
      { [isBinary(type) ? "BinaryValue" : "StringValue"]: value, DataType: type },
    ]),
  );
