import { HEAP_BYTES_PER_CHARACTER } from "../../core/memory.ts";
import type { Credentials } from "../../core/tenants/access.ts";
import { accountFor } from "../../core/tenants/accounts.ts";
import { proofOf } from "../../core/tenants/applications.ts";
import { Admission } from "../../http/admission.ts";
import type { AppContext } from "../../http/context.ts";
import { whileUnidentified } from "../../http/guards.ts";
import { hasBody, NO_BODY } from "../../http/uploads.ts";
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

async function readBody({ req, uploads }: AppContext, admission: Admission): Promise<Buffer> {
  if (!hasBody(req)) return NO_BODY;
  if (req.headers["content-encoding"]) throw invalid("A request to SQS cannot have a Content-Encoding.");
  checkLength(Number(req.headers["content-length"]));
  const body = await uploads.read(req, admission);
  checkLength(body.length);
  return body;
}

/**
 * Reads a request and checks its signature. That covers the body, and anyone may know a key's id, so until the body is
 * in the request uses none of what is kept for the application's own callers.
 */
export async function admit(ctx: AppContext, query: readonly Pair[]): Promise<Admitted> {
  const { core, state, req, connections } = ctx;
  const { applications, memory, scheduler } = core;
  const request = { method: ctx.method, path: ctx.path, query, headers: req.headers };
  const signature = signatureOf(request, core.clock.now());
  const key = await whileUnidentified(ctx, () => applications.signingKey(signature.keyId));

  const unverified = new Admission(accountFor(key.application, "unverified"), req, memory, connections);
  try {
    const body = await readBody(ctx, unverified);
    if (scheduler.isDue) await scheduler.turn(unverified.account.key);
    checkSignature(request, body, signature, key.secret);

    const account = accountFor(key.application, "owner");
    state.application = await applications.get(key.application);
    state.caller = { proofs: [proofOf(key)], expiresAt: Number.POSITIVE_INFINITY };
    state.admission = new Admission(account, req, memory, connections);
    await state.admission.parsed.ensure(body.length * (1 + HEAP_BYTES_PER_CHARACTER));
    return { credentials: { keys: [], tokens: [], signedBy: signature.keyId }, region: signature.region, body };
  } finally {
    unverified.end();
  }
}
