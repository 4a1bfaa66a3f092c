// Warns of what a request has and its route never reads, going by the table of routes.

import type { RouteContext } from "../../http/context.ts";
import { type Place, warn, warnOfUnknownFields } from "../../http/warnings.ts";
import { parseForm } from "./params.ts";
import type { Route } from "./route.ts";
import { messageFields, traceFields } from "./schemas.ts";

const MESSAGE_FIELDS = [...Object.keys({ ...messageFields.shape, ...traceFields.shape }), "keep_headers", "blob_id"];

const adviceOnPost = (field: string): string | undefined =>
  MESSAGE_FIELDS.includes(field)
    ? "A message's fields are read from the query only by POST /v1/{app}/{queue}/messages"
    : undefined;

/** A route's handler, which first warns of a query or a body that it will not read. */
export function warningOfUnread(route: Route): Route["handler"] {
  const { handler, query, fields, json, takesBytes } = route;
  // Parameters of a body can come in the query too. A batch cannot.
  const parameters = takesBytes ? undefined : (fields ?? json);
  const place: Place = {
    name: "the query",
    known: Object.keys({ ...query?.shape, ...parameters?.shape }),
    adviceOn: takesBytes ? adviceOnPost : undefined,
  };
  const readsBody = takesBytes || parameters !== undefined;
  return (ctx: RouteContext) => {
    if (ctx.querystring !== "") {
      // `_` is how a page gets past a cache.
      const { access_token: _credential, _, ...given } = parseForm(ctx.querystring);
      warnOfUnknownFields(ctx, given, place);
    }
    if (!readsBody && (ctx.state.body.length > 0 || Number(ctx.req.headers["content-length"]) > 0)) {
      warn(ctx, "The request's body had no effect, because this route reads only its path and query");
    }
    return handler(ctx);
  };
}
