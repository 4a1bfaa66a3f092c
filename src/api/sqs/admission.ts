import type { IncomingMessage } from "node:http";
import { HEAP_BYTES_PER_CHARACTER } from "../../core/memory.ts";
import type { Credentials } from "../../core/tenants/access.ts";
import { accountFor } from "../../core/tenants/accounts.ts";
import { proofOf } from "../../core/tenants/applications.ts";
import { Admission } from "../../http/admission.ts";
import type { AppContext } from "../../http/context.ts";
import { whileUnidentified } from "../../http/guards.ts";
import { hasBody, NO_BODY, SMALL_BODY_BYTES } from "../../http/uploads.ts";
import { invalid } from "./errors.ts";
import type { Pair } from "./form.ts";
import { checkSignature, signatureOf } from "./signature.ts";

/** The largest message, however its client escapes it. A request is hashed and parsed in one step. */
const MAX_REQUEST_BYTES = 8 * 2 ** 20;

export interface Admitted {
  credentials: Credentials;
  region: string;
  body: Buffer;
}

function checkLength(bytes: number): void {
  if (bytes > MAX_REQUEST_BYTES) throw invalid(`Request must be shorter than ${MAX_REQUEST_BYTES} bytes.`);
}

/** The body, if it is small and all of it is here. */
function arrivedBodyOf(req: IncomingMessage): Buffer | undefined {
  if (!hasBody(req)) return NO_BODY;
  const length = Number(req.headers["content-length"]);
  if (length > SMALL_BODY_BYTES || req.readableLength !== length) return undefined;
  const body: Buffer = req.read();
  req.resume();
  return body;
}

async function awaitBody({ core: { scheduler }, req, uploads }: AppContext, unverified: Admission): Promise<Buffer> {
  checkLength(Number(req.headers["content-length"]));
  const body = await uploads.read(req, unverified);
  checkLength(body.length);
  if (scheduler.isDue) await scheduler.turn(unverified.account.key);
  return body;
}

/**
 * Reads a request and checks its signature. That covers the body, and anyone may know a key's id, so a request that
 * waits for its body does so in an account of its own. One that need not wait is checked at once, so that forgers who
 * have filled that account cannot keep it out.
 */
export async function admit(ctx: AppContext, query: readonly Pair[]): Promise<Admitted> {
  const { core, state, req, connections } = ctx;
  const { applications, memory, scheduler } = core;
  const request = { method: ctx.method, path: ctx.path, query, headers: req.headers };
  const signature = signatureOf(request, core.clock.now());
  const key = await whileUnidentified(ctx, () => applications.signingKey(signature.keyId));
  if (req.headers["content-encoding"]) throw invalid("A request to SQS cannot have a Content-Encoding.");

  let unverified: Admission | undefined;
  try {
    let body = arrivedBodyOf(req);
    if (!body) {
      unverified = new Admission(accountFor(key.application, "unverified"), req, memory, connections);
      body = await awaitBody(ctx, unverified);
    }
    checkSignature(request, body, signature, key.secret);

    const account = accountFor(key.application, "owner");
    state.account = account;
    state.caller = { proofs: [proofOf(key)], expiresAt: Number.POSITIVE_INFINITY };
    state.admission = new Admission(account, req, memory, connections);
    state.application = await applications.get(key.application);
    await state.admission.parsed.ensure(body.length * (1 + HEAP_BYTES_PER_CHARACTER));
    if (scheduler.isDue) await scheduler.turn(account.key);
    return { credentials: { keys: [], tokens: [], signedBy: signature.keyId }, region: signature.region, body };
  } finally {
    unverified?.end();
  }
}
