import { describe, expect, test } from "vitest";
import type { Scope } from "../../src/model/records.ts";
import { hasChromium } from "../helpers/chromium.ts";
import { startTestServer } from "../helpers/server.ts";
import { sqlite } from "../helpers/stores.ts";
import { act, buttonIn, confirm, firstColumnOf, follow, rowsOf, showState, useConsole } from "./fixture.ts";

describe.skipIf(!hasChromium)("managing a queue", () => {
  const { startSite, signedIn } = useConsole();

  test("subscribers are added, edited and removed, and their secrets shown only when asked for", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue({ paused: true });
    const page = await signedIn(site, `#/queues/${queue.name}/subscribers`);
    const url = "https://ada:password@billing.example/hook?token=t0ken";
    const add = async (headers: string): Promise<void> => {
      await page.getByLabel("Name", { exact: true }).fill("billing");
      await page.getByLabel("URL").fill(url);
      await page.getByLabel("Headers").fill(headers);
      await buttonIn(page, "Add").click();
    };
    await buttonIn(page, "New subscriber").click();
    await add("X-Team finance");
    await page.getByText("Give one header on each line").waitFor();
    await add("X-Team: finance\n");
    await expect.poll(() => firstColumnOf(page, "Subscribers")).toEqual(["billinghttps://billing.example/hook?…"]);
    const added = await queue.subscribers.get("billing");
    expect(added).toMatchObject({ url, headers: { "X-Team": "finance" } });
    expect(await page.content()).not.toContain(added.secret);
    await buttonIn(page, "Secret of billing").click();
    await page.getByText(added.secret).waitFor();
    await confirm(page, "Close");

    await buttonIn(page, "New subscriber").click();
    await add("");
    await page.getByText("a subscriber with this name already").waitFor();
    await confirm(page, "Cancel");
    await buttonIn(page, "Edit billing").click();
    await page.getByLabel("URL").fill("ironmq:///archive");
    await confirm(page, "Save");
    await buttonIn(page, "Change").click();
    await page.getByLabel("Retry delay").fill("5m");
    await confirm(page, "Save");
    const subscribers = [{ ...added, url: "ironmq:///archive" }];
    expect(await queue.subscribers.info()).toMatchObject({ retries: 3, retriesDelaySeconds: 300, subscribers });

    await queue.post("order 17");
    await follow(page, "Messages");
    await buttonIn(page, "order 17").click();
    await page.getByRole("dialog").getByText("Not tried yet").waitFor();
    await confirm(page, "Close");
    await follow(page, "Subscribers");
    await expect.poll(async () => (await rowsOf(page, "Subscribers"))[0]?.slice(1)).toEqual(["1", "0", "0"]);
    await act(page, "billing", "Remove");
    await page.getByText("No subscribers").waitFor();
  });

  test("schedules are made, edited without losing a field, run and deleted", async () => {
    const site = await startSite();
    const queue = site.client.queue("reports");
    const options = { cron: "@yearly", timezone: "Europe/Berlin", workKey: "ada", maxAttempts: 2, ttlSeconds: 90 };
    await queue.schedule("big", "render", "row ".repeat(5000), { ...options, metadata: { team_name: "sales" } });
    const { message } = await queue.schedules.get("big");
    const page = await signedIn(site, "#/queues/reports/schedules");

    await buttonIn(page, "New schedule").click();
    await page.getByLabel("Name", { exact: true }).fill("yearly");
    await page.getByLabel("Cron").fill("0 0 1 1 *");
    await page.getByLabel("Time zone").fill("Europe/Berlim");
    await page.getByLabel("Body").fill("wake up");
    await buttonIn(page, "Create").click();
    await page.locator(".field", { hasText: "Time zone" }).getByText('Did you mean "Europe/Berlin"').waitFor();
    await page.getByLabel("Time zone").clear();
    await confirm(page, "Create");

    await buttonIn(page, "Edit big").click();
    expect(await page.getByLabel("Body").inputValue()).toMatch(/^\{"task":"render","payload":"row row /);
    await page.getByLabel("Cron").clear();
    await page.getByLabel("Or every").fill("2 hours");
    await confirm(page, "Save");
    expect(await queue.schedules.get("big")).toMatchObject({ everySeconds: 7200, message });
    await expect.poll(() => firstColumnOf(page, "Schedules")).toEqual(["bigEvery 2h", "yearly0 0 1 1 * (UTC)"]);

    await act(page, "big", "Run now");
    expect(await queue.reserve()).toMatchObject([{ workKey: "ada", contentType: "application/gzip" }]);
    await act(page, "yearly", "Delete");
    expect(await queue.schedules.list()).toMatchObject([{ name: "big" }]);
  });

  test("a key is offered only what it may do, and a read-only key nothing", async () => {
    const store = sqlite.url();
    const site = await startSite(store);
    // Only one server may have the file open, and the built one cannot make a key with a scope.
    await site.stop();
    const admin = await startTestServer(store);
    const keyFor = async (scope: Scope) => (await admin.core.applications.createKey(site.application, scope)).key;
    const readerKey = await keyFor({ rights: ["read"] });
    const workerKey = await keyFor({ rights: ["consume"], queues: ["orders"] });
    await admin.close();
    await site.start();
    const queue = site.client.queue("orders");
    await queue.create({ maxSize: 77 });
    await queue.postBatch([{ body: "failed" }, { body: "waiting" }]);
    await queue.release(await queue.reserve(), { dead: true, error: "!" });

    async function signedInWith(key: string) {
      const page = await signedIn({ ...site, key });
      const refused: string[] = [];
      page.on("response", (answer) => answer.status() === 403 && refused.push(answer.url()));
      const controls = async (ready: string): Promise<string[]> => {
        await page.getByText(ready, { exact: true }).waitFor();
        return await page
          .locator("main :is(button, input):visible:not(.preview, [role=search] *, search *)")
          .allTextContents();
      };
      return { page, refused, controls, tabs: () => page.locator(".tabs a").allTextContents() };
    }

    const { page, refused, controls, tabs } = await signedInWith(readerKey);
    await page.getByText("Read only").waitFor();
    expect(await controls("orders")).toEqual([]);
    await expect.poll(async () => (await rowsOf(page, "Queues"))[0]?.slice(0, 7).join(" ")).toBe("orders 1 1 0 0 0 1");
    await follow(page, "orders");
    expect(await controls("Rate per second")).toEqual([]);
    await follow(page, "Jobs");
    expect(await controls("waiting")).toEqual([]);
    await showState(page, "Dead");
    expect(await controls("failed")).toEqual([]);
    await buttonIn(page, "failed").click();
    await buttonIn(page, "Close").waitFor();
    expect(await page.getByRole("dialog").getByRole("button").allTextContents()).toEqual(["Download", "Close"]);
    await confirm(page, "Close");
    await follow(page, "Messages");
    expect(await controls("waiting")).toEqual([]);
    await follow(page, "Settings");
    expect(await controls("77")).toEqual([]);
    expect(await tabs()).toEqual(["Overview", "Jobs", "Messages", "Settings"]);
    expect(refused).toEqual([]);

    const worker = await signedInWith(workerKey);
    await follow(worker.page, "orders");
    await follow(worker.page, "Jobs");
    expect((await worker.controls("waiting")).filter(Boolean)).toEqual(["Cancel job"]);
    await showState(worker.page, "Dead");
    await worker.page.getByText("No access to the dead letters").waitFor();
    await worker.page.goto(`${site.url}/console#/queues/orders.dead`);
    await worker.page.getByText("No access to this queue").waitFor();
  });
});
