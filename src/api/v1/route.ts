import type { z } from "zod";
import type { Right } from "../../core/tenants/rights.ts";
import type { RouteContext } from "../../http/context.ts";

/** One route: what the router needs to serve it, and what the OpenAPI document says of it. */
export interface Route {
  /** The method and the path. */
  route: `${"GET" | "POST" | "PUT" | "DELETE"} /${string}`;
  /** A right on the queue in the path, on those in the query, or on the application. Posting may create the queue. */
  access: Exclude<Right, "manage or consume"> | "read all" | "list" | "create" | "mint" | "anyone";
  handler(ctx: RouteContext): void | Promise<void>;
  /** A router tries all its routes on every request, so the busiest get one to themselves. */
  busy?: true;
  summary: string;
  description?: string;
  query?: z.ZodObject;
  headers?: z.ZodObject;
  /** A body of named fields, as a form or as JSON. */
  fields?: z.ZodObject;
  /** A body that can only be JSON. */
  json?: z.ZodObject;
  /** Whether the body can be one message's bytes. */
  takesBytes?: boolean;
  /** Whether those bytes can be so many as to make a blob. */
  takesBlob?: true;
  /** The status of success, if it is not 200. */
  status?: 201;
  answer?: z.ZodType;
  /** What it answers with besides JSON. */
  streams?: "bytes" | "blob" | "reserved bytes" | "events" | "statuses" | "metrics";
}

/** Routes that the document lists together, by operation id. */
export interface RouteGroup {
  name: string;
  description: string;
  routes: Record<string, Route>;
}

export function methodAndPath({ route }: Route): [method: string, path: string] {
  const [method = "", path = ""] = route.split(" ");
  return [method, path];
}
