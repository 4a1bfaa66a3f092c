import { hash } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { extname, sep } from "node:path";
import type Router from "@koa/router";
import { type AppContext, pathParam, type Services, type State } from "../http/context.ts";
import { Failure, fail } from "../model/errors.ts";

/** The console and the client that it imports, as they lie beside this file's directory once built. */
const ROOT = new URL("..", import.meta.url);
const DIRECTORIES = ["console", "client", "support"];
/** All that the console borrows from the server's own code. */
const BORROWED = "support/units.js";

const CONTENT_TYPES: Record<string, string> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".svg": "image/svg+xml",
};

/** With Trusted Types required and no policy allowed, no string can ever be parsed as markup or run as code. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

interface Asset {
  type: string;
  content: Buffer;
  tag: string;
}

/** Requests are answered from this map, so that no path of a caller's ever reaches the file system. */
async function loadAssets(): Promise<Map<string, Asset>> {
  const assets = new Map<string, Asset>();
  const paths: string[] = [];
  for (const directory of DIRECTORIES) {
    const files = await readdir(new URL(directory, ROOT), { recursive: true });
    paths.push(...files.map((file) => `${directory}/${file.replaceAll(sep, "/")}`));
  }
  for (const path of paths) {
    const type = CONTENT_TYPES[extname(path)];
    if (!type || (path.startsWith("support/") && path !== BORROWED)) continue;
    const content = await readFile(new URL(path, ROOT));
    assets.set(path, { type, content, tag: `"${hash("sha1", content, "base64url")}"` });
  }
  if (!assets.has("console/main.js")) {
    throw new Failure("not-found", { NotFound: "The console needs a built server: start it with `npm start`" });
  }
  return assets;
}

let loading: Promise<Map<string, Asset>> | undefined;

async function sendAsset(ctx: AppContext, path: string): Promise<void> {
  loading ??= loadAssets().catch((error: unknown) => {
    loading = undefined;
    throw error;
  });
  const asset = (await loading).get(path);
  if (!asset) throw fail.unknownPath();
  ctx.set({
    "Content-Type": asset.type,
    "Content-Security-Policy": POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    // Checked on each use, so that an upgrade never leaves a browser with modules of two versions.
    "Cache-Control": "no-cache",
    ETag: asset.tag,
  });
  ctx.body = asset.content;
  if (ctx.fresh) ctx.status = 304;
}

/** Every address is relative, so the console also works behind a proxy that adds a prefix. */
export function addConsoleRoutes(router: Router<State, Services>): void {
  router.get("/", async (ctx, next) => {
    // To a program this is SQS, or else an unknown path, as it is in Queuey.
    if (ctx.get("accept").includes("text/html") && !ctx.query.Action) ctx.redirect("console");
    else await next();
  });
  router.get("/console", (ctx) =>
    ctx.path.endsWith("/") ? ctx.redirect("../console") : sendAsset(ctx, "console/index.html"),
  );
  router.get("/console/assets/*path", (ctx) => sendAsset(ctx, pathParam(ctx, "path")));
}
