import { createHmac } from "node:crypto";
import { describe, expect, test } from "vitest";
import { BYTES, expectBytes, SMALL_BODIES, sha256Of } from "../core/blobs/fixture.ts";
import { serverForSuite } from "../helpers/server.ts";
import { stores } from "../helpers/stores.ts";
import { arrivalsIn, PUSHING, pushQueue, untilAllPushed } from "./fixture.ts";
import { startReceiver } from "./receiver.ts";

describe.each(stores)("$name", (store) => {
  // The server that takes a post pushes it, so this needs no timers, and no store of its own.
  const suite = serverForSuite(store, { ...PUSHING, settings: { ...PUSHING.settings, ...SMALL_BODIES } });

  test("a subscriber gets a blob's bytes, signed, a queue gets the blob, and a report names it", async ({
    onTestFinished,
  }) => {
    const { api } = suite;
    const receiver = await startReceiver();
    onTestFinished(() => receiver.close());
    const [hook, failing] = [receiver.endpoint(), receiver.endpoint(500)];
    const key = Buffer.alloc(24, 7);
    const targets = {
      hook: { url: hook.url, secret: `whsec_${key.toString("base64")}` },
      failing,
      copy: { url: "ironmq:///copies" },
    };
    const queue = await pushQueue(api, targets, { retries: 0, error_queue: "errors" });
    await api.ok("POST", `${queue}/messages`, { body: BYTES });

    const [{ headers, bytes }] = await hook.received();
    const signed = createHmac("sha256", key).update(`${headers["webhook-id"]}.${headers["webhook-timestamp"]}.`);
    expect(sha256Of(bytes)).toBe(sha256Of(BYTES));
    const [{ message_id, blob }] = await arrivalsIn(api, "copies");
    expect(headers).toMatchObject({
      "content-type": "application/octet-stream",
      "webhook-signature": `v1,${signed.update(BYTES).digest("base64")}`,
      "x-blob-id": blob.id,
    });
    await expectBytes(api.fetch("GET", `copies/${message_id}/body`), BYTES);
    expect(JSON.parse((await arrivalsIn(api, "errors"))[0].body)).toMatchObject({ body: null, blob });
    await untilAllPushed(api, queue);
  });
});
