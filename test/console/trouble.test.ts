import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer, request } from "node:http";
import type { AddressInfo } from "node:net";
import { describe, expect, onTestFinished, test } from "vitest";
import { hasChromium } from "../helpers/chromium.ts";
import { serverForTest } from "../helpers/server.ts";
import { sqlite } from "../helpers/stores.ts";
import { buttonIn, confirm, firstColumnOf, follow, rowsOf, showState, signIn, useConsole } from "./fixture.ts";

const MARKUP = '<img src=x onerror="alert(1)">';

/** Sends a path as it is written. Fetch would resolve its dots first. */
const statusOf = (url: string, path: string, headers = {}): Promise<number | undefined> =>
  new Promise((resolve, reject) => {
    request(url, { path, headers }, (response) => resolve(response.resume().statusCode))
      .on("error", reject)
      .end();
  });

test("a server run from its source says that the console needs a build", async () => {
  const response = await fetch(`${(await serverForTest(sqlite.url())).url}/console`);
  expect([response.status, await response.text()]).toEqual([404, expect.stringContaining("npm start")]);
});

describe.skipIf(!hasChromium)("the console in trouble", () => {
  const { startSite, open, signedIn } = useConsole();

  test("only the console's own files are served, under its policy", async () => {
    const { url } = await startSite();
    const { headers, url: landed } = await fetch(`${url}/console/`);
    expect(landed).toBe(`${url}/console`);
    expect(headers.get("content-security-policy")).toMatch(/^default-src 'none';.*frame-ancestors 'none'/);
    expect(headers.get("content-security-policy")).not.toMatch(/unsafe|\*|data:/);
    expect(await statusOf(url, "/console", { "if-none-match": headers.get("etag") })).toBe(304);
    expect(await statusOf(url, "/console/assets/client/index.js")).toBe(200);
    const others = [
      "index.js",
      "client/index.d.ts",
      "client/../index.js",
      "client/%2e%2e%2findex.js",
      "../../package.json",
    ];
    for (const path of others) expect(await statusOf(url, `/console/assets/${path}`), path).toBe(404);
  });

  test("it works behind a proxy that adds a prefix", async () => {
    const site = await startSite();
    const proxy = createServer((incoming, outgoing) => {
      const { method, headers, url = "" } = incoming;
      const forwarded = request(site.url, { method, headers, path: url.replace(/^\/queues/, "") }, (answer) => {
        answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers));
      });
      incoming.pipe(forwarded.on("error", () => outgoing.destroy()));
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void proxy.close());
    const page = await signedIn({ ...site, url: `http://127.0.0.1:${(proxy.address() as AddressInfo).port}/queues` });
    await page.getByText("No queues yet").waitFor();
  });

  test("a hidden tab gives up its connection, and catches up when it is shown", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    const page = await open(site, `#/queues/${queue.name}/messages`);
    const setHidden = (value: boolean) =>
      page.evaluate((value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
      }, value);
    await Promise.all([page.waitForRequest(/wait=/), signIn(page, site.application, site.key)]);
    await Promise.all([page.waitForEvent("requestfailed", (sent) => sent.url().includes("wait=")), setHidden(true)]);
    await queue.post("meanwhile");
    await setHidden(false);
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["meanwhile"]);
  });

  test("signing in explains each refusal, and the key lives only in the tab", async () => {
    const site = await startSite();
    await site.stop();
    await site.start({ applicationKeys: { [site.application]: site.key, other: "key-of-the-other" } });
    const page = await open(site);
    const stored = () => page.evaluate(() => [sessionStorage.length, localStorage.length, document.cookie]);
    const refusals = [
      [site.application, "wrong", "Invalid application key"],
      ["nobody", site.key, "Application not found"],
      [site.application, "key-of-the-other", "not a key of this application"],
    ] as const;
    for (const [application, key, reason] of refusals) {
      await signIn(page, application, key);
      await page.getByRole("alert").getByText(reason).waitFor();
    }
    expect(await stored()).toEqual([0, 0, ""]);

    await signIn(page, site.application, ` ${site.key} `);
    await page.getByText("No queues yet").waitFor();
    await page.reload();
    await page.getByText("No queues yet").waitFor();
    expect(await stored()).toEqual([1, 0, ""]);
    expect(page.url() + (await page.content())).not.toContain(site.key);
    await buttonIn(page, "Sign out").click();
    expect(await stored()).toEqual([0, 0, ""]);
  });

  test("an outage is shown and outlived, and a withdrawn key signs the operator out", async () => {
    const site = await startSite(sqlite.url());
    const queue = await site.client.createQueue();
    await queue.post("before");
    const page = await signedIn(site, `#/queues/${queue.name}/messages`);
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["before"]);

    await site.stop();
    await page.getByText("The server did not answer. What is shown may be out of date").first().waitFor();
    await buttonIn(page, "Post a message").click();
    await page.getByRole("dialog").getByLabel("Body").fill("during");
    await buttonIn(page, "Post").click();
    await page.getByRole("dialog").getByText("may or may not have been made").waitFor();
    await site.start();
    await confirm(page, "Post");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["during", "before"]);
    await expect.poll(() => page.locator(".notice").count()).toBe(0);

    await site.stop();
    await site.start({ applicationKeys: { [site.application]: "a-new-key" } });
    await page.getByText("The server no longer accepts that key").waitFor();
    expect(await page.evaluate(() => sessionStorage.length)).toBe(0);
  });

  test("an owner who is shut out is warned, is told why, and can get back in", async () => {
    const site = await startSite();
    const queue = site.client.queue("inbox");
    await queue.post("secret", { create: true });
    const page = await signedIn(site, "#/queues/inbox/settings");
    const setPrinciples = async (principles: string): Promise<void> => {
      await page.getByLabel("Principles").fill(principles);
      await buttonIn(page, "Save changes").click();
    };
    await setPrinciples("bid:ada@example.com");
    await page.getByRole("dialog").getByText("can no longer work on the queue").waitFor();
    await confirm(page, "Save");

    await follow(page, "All queues");
    await expect.poll(() => rowsOf(page, "Queues")).toEqual([["inboxNo access", "1", ...Array(7).fill("–")]]);
    await follow(page, "inbox");
    await page.getByText("No access to this queue's figures").waitFor();
    await follow(page, "Messages");
    await page.getByText("No access to this queue's messages").waitFor();
    await follow(page, "Jobs");
    await page.getByText("No access to this queue's jobs").waitFor();
    await follow(page, "Subscribers");
    await page.getByText("No access to this queue's subscribers").waitFor();

    await follow(page, "Settings");
    await setPrinciples("");
    await confirm(page, "Save");
    await follow(page, "Messages");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["secret"]);
  });

  test("mistakes are shown where they were made, and nothing typed is lost", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue({ partitions: 2 });
    const page = await signedIn(site, `#/queues/${queue.name}/settings`);
    await page.getByLabel("Max attempts").fill("5000");
    await queue.update({ maxSize: 7 });
    await expect.poll(() => page.getByLabel("Max size").inputValue()).toBe("7");
    await buttonIn(page, "Save changes").click();
    await confirm(page, "Save");
    await page.getByText("5000 is greater than maximum value 1000").waitFor();
    expect(await page.locator(":focus[aria-invalid]").inputValue()).toBe("5000");

    await buttonIn(page, "Post a message").click();
    await page.getByRole("dialog").getByLabel("Body").fill("kept");
    await page.getByRole("dialog").getByLabel("Partition").fill("3");
    await buttonIn(page, "Post").click();
    await page.getByText("3 is greater than maximum value 2").waitFor();
    expect(await page.getByRole("dialog").getByLabel("Body").inputValue()).toBe("kept");
    await confirm(page, "Cancel");

    await queue.delete();
    await page.getByText("There is no such queue").waitFor();
  });

  test("names, bodies, metadata and errors are only ever text", async () => {
    const site = await startSite();
    const name = `${MARKUP} 100% #?é`;
    const queue = site.client.queue(name);
    await queue.post(MARKUP, { create: true, contentType: "text/html", metadata: { "<b>": MARKUP } });
    await queue.release(await queue.reserve({ group: MARKUP }), { dead: true, error: MARKUP });
    const page = await signedIn(site);
    await follow(page, name);
    await follow(page, "Groups");
    await expect.poll(() => firstColumnOf(page, "Groups")).toEqual(["default", MARKUP]);
    await follow(page, "Jobs");
    await showState(page, "Dead");
    await buttonIn(page, MARKUP).click();
    expect(await page.getByRole("dialog").locator("pre").allTextContents()).toEqual([MARKUP, MARKUP]);
    await page.getByRole("dialog").getByText(`<b>=${MARKUP}`).waitFor();
    expect(await page.locator("main img, dialog img, dialog b").count()).toBe(0);

    // Even a mistake in the console could not turn a string into markup.
    const other = await page.context().newPage();
    await other.goto(`${site.url}/console`);
    const parse = other.evaluate((markup) => document.body.insertAdjacentHTML("beforeend", markup), MARKUP);
    await expect(parse).rejects.toThrow("TrustedHTML");
  });

  test("binary, very long and blob bodies are shown in part, and download whole", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    const long = "long ".repeat(200_000);
    await queue.postBatch([{ body: Uint8Array.of(0xff, 0, 0x10) }, { body: long }]);
    const page = await signedIn(site, `#/queues/${queue.name}/messages`);
    await buttonIn(page, "ff 00 10").waitFor();
    await page.getByRole("button", { name: /^long long/ }).click();
    await page.getByText("Only the start is shown").waitFor();
    const [download] = await Promise.all([page.waitForEvent("download"), buttonIn(page, "Download").click()]);
    expect((await readFile(await download.path(), "utf8")) === long).toBe(true);

    await confirm(page, "Close");
    await queue.upload(Buffer.from(long + long));
    await page.reload();
    await buttonIn(page, "2 MB").click();
    await page.getByText("The body is a blob").waitFor();
    const [blob] = await Promise.all([page.waitForEvent("download"), buttonIn(page, "Download").click()]);
    expect((await readFile(await blob.path(), "utf8")) === long + long).toBe(true);
  });
});
