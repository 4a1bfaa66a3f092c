import { isObject } from "../../http/json.ts";
import { invalid, invalidValue, missing } from "./errors.ts";

const wrongType = (name: string, type: string): Error => invalid(`The parameter ${name} must be ${type}.`);

/** A request's parameters, from either protocol. Those that no one asks for are ignored, as they are by AWS. */
export class Members {
  constructor(private readonly given: Readonly<Record<string, unknown>>) {}

  text(name: string): string | undefined {
    const value = this.given[name] ?? undefined;
    if (value !== undefined && typeof value !== "string") throw wrongType(name, "a string");
    return value;
  }

  required(name: string): string {
    const value = this.text(name);
    if (!value) throw missing(name);
    return value;
  }

  integer(name: string, min: number, max: number, rule = `Must be between ${min} and ${max}`): number | undefined {
    const given = this.given[name] ?? undefined;
    if (given === undefined) return undefined;
    const value = typeof given === "string" && /^-?\d{1,15}$/.test(given) ? Number(given) : given;
    if (typeof value !== "number" || !Number.isInteger(value)) throw wrongType(name, "a whole number");
    if (value < min || value > max) throw invalidValue(name, value, `${rule}, if provided`);
    return value;
  }

  texts(name: string): string[] {
    return this.list(name).map((item) => {
      if (typeof item !== "string") throw wrongType(name, "a list of strings");
      return item;
    });
  }

  structures(name: string): Members[] {
    return this.list(name).map((item) => structureOf(name, item));
  }

  textMap(name: string): [key: string, value: string][] {
    return this.map(name).map(([key, value]) => {
      if (typeof value === "object" && value !== null) throw wrongType(name, "a map of strings");
      return [key, String(value ?? "")];
    });
  }

  structureMap(name: string): [key: string, value: Members][] {
    return this.map(name).map(([key, value]) => [key, structureOf(name, value)]);
  }

  private list(name: string): unknown[] {
    const value = this.given[name] ?? [];
    if (!Array.isArray(value)) throw wrongType(name, "a list");
    return value;
  }

  private map(name: string): [string, unknown][] {
    const value = this.given[name] ?? [];
    // PHP writes an empty map as an empty list.
    if (Array.isArray(value) && value.length === 0) return [];
    if (!isObject(value)) throw wrongType(name, "a map");
    return Object.entries(value);
  }
}

function structureOf(name: string, value: unknown): Members {
  if (!isObject(value)) throw wrongType(name, "made of structures");
  return new Members(value);
}

/** Whether SQS can carry a text: it must be Unicode, and have only the characters that XML allows. */
export const isCarriable = (text: string): boolean => !/[^\t\n\r -\ufffd]/.test(text) && text.isWellFormed();

/** AWS leaves out a list or a map that is empty. */
export const unlessEmpty = <Item>(items: Item[]): Item[] | undefined => (items.length > 0 ? items : undefined);

export const mapOf = <Value>(entries: readonly (readonly [string, Value])[]): Record<string, Value> | undefined =>
  entries.length > 0 ? Object.fromEntries(entries) : undefined;
