import type { z } from "zod";
import { VERSION } from "../../../model/version.ts";
import { methodAndPath, type Route, type RouteGroup } from "../route.ts";
import { componentSchemas, isRequired, jsonSchemaOf } from "./components.ts";
import { failureComponents, HEADER_COMPONENTS, responsesOf } from "./responses.ts";

const DESCRIPTION = `A multi-tenant HTTP message store and work queue.

Durations are in seconds. The server accepts more than these schemas say: durations with a unit, words in any case, numbers and booleans as strings, lists joined \
by commas, and unknown fields, which it names in \`warnings\`. The IronMQ routes are not described here.`;

const SECURITY_SCHEMES = {
  applicationKey: {
    type: "apiKey",
    in: "header",
    name: "Authorization",
    description: "The word `Application`, a space, and a key",
  },
  bearerKey: { type: "http", scheme: "bearer", description: "The same key" },
  keyInQuery: { type: "apiKey", in: "query", name: "access_token", description: "A key that can only post" },
  token: { type: "http", scheme: "bearer", description: "A minted token, or an ID token of a trusted issuer" },
  tokenInQuery: { type: "apiKey", in: "query", name: "access_token", description: "The same token, on a GET" },
};

const keyThatMay = (rights: string): string => `Needs a key of the application that may ${rights}.`;

const ACCESS_TEXTS: Record<Route["access"], string> = {
  anyone: "Needs no credentials.",
  list: `${keyThatMay("read, consume or manage")} It shows only the key's queues.`,
  create: keyThatMay("manage the queue"),
  mint: keyThatMay("do all that the token may"),
  manage: keyThatMay("manage the queue"),
  post: keyThatMay("post to the queue"),
  consume: "For the queue's `principles`, or for its application if it has none, with the right to consume.",
  inspect:
    "For whoever may consume, and for the application's own key with the right to read, unless the queue's `principles` leave it out.",
  read: "For the queue's `principles`, or for its application if it has none. Anyone can read a public queue.",
  "read or consume": "Needs the right to read the queue, or to consume it.",
  "read all": "Needs the right to read each of the queues.",
  "manage and read": keyThatMay("manage and read the queue"),
  "manage and post": keyThatMay("manage the queue and post to it"),
};

const PATH_TEXTS: Record<string, string> = {
  application: "The application that owns the queues",
  queue: "The queue's name",
  blob: "The `id` of a message's `blob`",
  group: "The group's name",
  schedule: "The schedule's name",
  subscriber: "The subscriber's name",
  id: "`ID`, which is in partition 1, or `PARTITION:ID`",
  ids: "A comma list of `ID`, which is in partition 1, or `PARTITION:ID`",
};

function securityOf({ route, access }: Route): object[] {
  if (access === "anyone") return [];
  const keys = [{ applicationKey: [] }, { bearerKey: [] }];
  if (access === "post") return [...keys, { keyInQuery: [] }];
  const reads = access === "read" || access === "read all" || access === "read or consume";
  if (!reads && access !== "consume" && access !== "inspect") return keys;
  const inQuery = route.startsWith("GET ") ? [{ tokenInQuery: [] }] : [];
  return [...keys, { token: [] }, ...inQuery, ...(reads ? [{}] : [])];
}

function parametersIn(place: "query" | "header", fields: z.ZodObject | undefined): object[] {
  return Object.entries<z.ZodType>(fields?.shape ?? {}).map(([name, field]) => {
    const { description, ...schema } = jsonSchemaOf(field);
    // A repeated `partitions` does not add up, so in a query the only form of list is the one with commas.
    const required = isRequired(field) || undefined;
    return {
      name,
      in: place,
      required,
      description,
      schema: name === "partitions" || name === "queues" ? { type: "string" } : schema,
    };
  });
}

function parametersOf({ route, query, headers }: Route): object[] {
  const inPath = Array.from(route.matchAll(/:(\w+)/g), ([, name = ""]) => ({
    name,
    in: "path",
    required: true,
    description: PATH_TEXTS[name],
    schema: { type: "string" },
  }));
  return [...inPath, ...parametersIn("query", query), ...parametersIn("header", headers)];
}

function formOf(fields: z.ZodObject): object {
  const lists = ["principles", "partitions", "reservation_ids", "ids", "rights"].filter((name) => name in fields.shape);
  const encoding = Object.fromEntries(lists.map((name) => [name, { style: "form", explode: false }]));
  return { schema: jsonSchemaOf(fields), encoding };
}

function requestBodyOf({ fields, json = fields, takesBytes = false }: Route): object | undefined {
  if (!json && !takesBytes) return undefined;
  return {
    required: takesBytes || Object.values<z.ZodType>(json?.shape ?? {}).some(isRequired),
    content: {
      ...(json && { "application/json": { schema: jsonSchemaOf(json) } }),
      ...(fields && { "application/x-www-form-urlencoded": formOf(fields) }),
      ...(takesBytes && { "*/*": {} }),
    },
  };
}

function pathsOf(groups: readonly RouteGroup[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const group of groups) {
    for (const [operationId, operation] of Object.entries(group.routes)) {
      const [method, pattern] = methodAndPath(operation);
      const path = pattern.replace(/:(\w+)/g, "{$1}");
      paths[path] ??= {};
      paths[path][method.toLowerCase()] = {
        operationId,
        tags: [group.name],
        summary: operation.summary,
        description: [operation.description, ACCESS_TEXTS[operation.access]].filter(Boolean).join("\n\n"),
        security: securityOf(operation),
        parameters: parametersOf(operation),
        requestBody: requestBodyOf(operation),
        responses: responsesOf(operation),
      };
    }
  }
  return paths;
}

/** The OpenAPI 3.1 description of some routes. */
export function openApiDocument(groups: readonly RouteGroup[]): object {
  return {
    openapi: "3.1.0",
    info: {
      title: "Pigeonhole",
      version: VERSION,
      description: DESCRIPTION,
      license: { name: "Apache-2.0", identifier: "Apache-2.0" },
    },
    // Relative to the document, so that it is right behind any proxy.
    servers: [{ url: "." }],
    tags: groups.map(({ name, description }) => ({ name, description })),
    paths: pathsOf(groups),
    components: {
      schemas: componentSchemas(),
      responses: failureComponents(),
      headers: HEADER_COMPONENTS,
      securitySchemes: SECURITY_SCHEMES,
    },
  };
}
