import { describe, expect, test } from "vitest";
import { chunks } from "../../src/support/collections.ts";
import { hasChromium } from "../helpers/chromium.ts";
import { stores } from "../helpers/stores.ts";
import { act, buttonIn, confirm, find, firstColumnOf, follow, rowsOf, showState, useConsole } from "./fixture.ts";

describe.skipIf(!hasChromium)("operating queues", () => {
  const { startSite, signedIn } = useConsole();

  test.each(stores)("a queue's whole life on $name", async (store) => {
    const site = await startSite(store.url());
    const queue = site.client.queue("orders");
    const page = await signedIn(site);
    const bodies = () => firstColumnOf(page, "Messages");

    await page.getByText("No queues yet").waitFor();
    await buttonIn(page, "New queue").click();
    await page.getByLabel("Name", { exact: true }).fill("orders");
    await confirm(page, "Create");

    // Edit
    await follow(page, "Settings");
    await page.getByRole("textbox", { name: "Partitions" }).fill("2");
    await page.getByLabel("Max size").fill("500");
    await buttonIn(page, "Save changes").click();
    await page.getByRole("dialog").getByText("not set → 500").waitFor();
    expect(await queue.info()).toMatchObject({ partitions: 1, maxSize: null });
    await confirm(page, "Save");
    expect(await queue.info()).toMatchObject({ partitions: 2, maxSize: 500 });

    // Post, and see what others post
    await follow(page, "Messages");
    await page.getByText("No messages").waitFor();
    await buttonIn(page, "Post a message").click();
    await page.getByRole("dialog").getByLabel("Body").fill('{"order":1}');
    await page.getByRole("dialog").getByLabel("Partition").fill("1");
    await confirm(page, "Post");
    const second = await queue.post('{"order":2}', { partition: 2 });
    await queue.post('{"order":3}', { partition: 1 });
    await expect.poll(bodies).toEqual(['{"order":3}', '{"order":2}', '{"order":1}']);

    // Find
    await find(page, "order=3");
    await expect.poll(bodies).toEqual(['{"order":3}']);
    await find(page, second.id);
    await expect.poll(bodies).toEqual(['{"order":2}']);
    await find(page, `1:${second.id}`);
    await page.getByText("No message has that id").waitFor();

    // Groups and reserved messages
    await queue.reserve({ group: "billing", partitions: [2], timeoutSeconds: 600 });
    await follow(page, "Groups");
    await expect
      .poll(async () => (await rowsOf(page, "Groups")).map((row) => row.slice(0, 3)))
      .toEqual([
        ["default", "3", "0"],
        ["billing", "2", "1"],
      ]);
    await page.getByRole("row").filter({ hasText: "billing" }).getByRole("link", { name: "1" }).click();
    await expect.poll(() => firstColumnOf(page, "Reserved jobs")).toEqual(['{"order":2}']);
    await act(page, '{"order":2}', "Release");
    await page.getByText("No job is reserved").waitFor();

    // Dead letters
    const doomed = await queue.reserve({ group: "billing", count: 3 });
    await queue.release(doomed, { dead: true, error: "Card declined" });
    await showState(page, "Dead");
    await expect.poll(() => page.getByText("Card declined").count()).toBe(3);
    await act(page, '{"order":2}', "Retry");
    expect(await queue.reserve({ group: "billing", count: 3 })).toMatchObject([{ body: '{"order":2}' }]);
    await buttonIn(page, "Retry all").click();
    await confirm(page, "Retry");
    await page.getByText("No dead letters").waitFor();
    expect(await queue.groups.get("billing")).toMatchObject({ ready: 2 });

    // Pause
    await buttonIn(page, "Pause").click();
    await confirm(page, "Pause");
    expect(await queue.reserve()).toEqual([]);
    await follow(page, "All queues");
    await expect
      .poll(async () => (await rowsOf(page, "Queues"))[0])
      .toEqual(["ordersPaused", "3", "2", "1", "0", "0", "0", "0", expect.stringMatching(/^\d+[ms]/)]);

    // Purge and delete
    await follow(page, "orders");
    await follow(page, "Settings");
    for (const action of ["Purge", "Delete"]) {
      await buttonIn(page, `${action} queue`).click();
      await page.getByLabel("Type the queue's name").fill("order");
      expect(await buttonIn(page.getByRole("dialog"), action).isDisabled()).toBe(true);
      await page.getByLabel("Type the queue's name").fill("orders");
      await confirm(page, action);
      if (action === "Purge") expect(await queue.stats()).toMatchObject({ size: 0 });
    }
    await expect.poll(() => firstColumnOf(page, "Queues")).toEqual(["orders.deadDead letters"]);
  });

  test("queues are paged and searched, and only the page on show is asked about", async () => {
    const site = await startSite();
    const names = Array.from({ length: 1100 }, (_, index) => `user-${String(index).padStart(4, "0")}`);
    for (const some of chunks(names, 50)) await Promise.all(some.map((name) => site.client.queue(name).create()));
    const page = await signedIn(site);
    const shown = () => firstColumnOf(page, "Queues");
    await expect.poll(shown).toEqual(names.slice(0, 25));

    const requests: URL[] = [];
    page.on("request", (request) => requests.push(new URL(request.url())));
    await buttonIn(page, "Next").click();
    await expect.poll(shown).toEqual(names.slice(25, 50));
    await buttonIn(page, "Previous").click();
    await expect.poll(shown).toEqual(names.slice(0, 25));
    await page.getByRole("searchbox").fill("user-109");
    await expect.poll(shown).toEqual(names.slice(1090));
    const askedAbout = requests.flatMap((url) => /^\/v1\/[^/]+\/([^/]+)/.exec(url.pathname)?.[1] ?? []);
    expect([...names.slice(0, 50), ...names.slice(1090)]).toEqual(expect.arrayContaining(askedAbout));
    expect(Math.max(...requests.map((url) => Number(url.searchParams.get("limit"))))).toBeLessThan(30);

    await page.reload();
    await expect.poll(shown).toEqual(names.slice(1090));
    await page.getByRole("searchbox").fill("User");
    await page.getByText("No queue matches").waitFor();
  });

  test("the charts follow size and rate", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    await queue.postBatch(Array.from({ length: 30 }, () => ({ body: "job" })));
    const page = await signedIn(site, `#/queues/${queue.name}`);
    await page.getByRole("img", { name: /^Size over the last .*, at most 30$/ }).waitFor();
    await queue.postBatch(Array.from({ length: 10 }, () => ({ body: "job" })));
    await queue.reserve({ count: 35, delete: true });
    await page.getByText("Messages 5").waitFor();
    await page.getByRole("img", { name: /^Rate per second over the last .*, at most (?!0$)/ }).waitFor();
  });

  test("older messages can be paged through, and the live list can be held still", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue({ partitions: 3 });
    const bodies = Array.from({ length: 30 }, (_, index) => `m${index}`);
    await queue.postBatch(bodies.map((body) => ({ body })));
    const page = await signedIn(site, `#/queues/${queue.name}/messages`);
    const shown = () => firstColumnOf(page, "Messages");
    await expect.poll(shown).toEqual(bodies.slice(5).reverse());
    await buttonIn(page, "Next").click();
    await expect.poll(shown).toEqual(bodies.slice(0, 5).reverse());
    await buttonIn(page, "Previous").click();
    await expect.poll(shown).toHaveLength(25);

    await page.getByLabel("Live").uncheck();
    await queue.post("unseen");
    await page.waitForResponse(/stats$/);
    expect(await shown()).not.toContain("unseen");
    await page.getByLabel("Live").check();
    await expect.poll(shown).toContain("unseen");
  });

  test("a shared dead-letter queue shows each source its own letters, and itself all", async () => {
    const site = await startSite();
    for (const name of ["first", "second"]) {
      const queue = site.client.queue(name);
      await queue.create({ deadLetterQueue: "failed" });
      await queue.post(name);
      await queue.release(await queue.reserve(), { dead: true, error: "!" });
    }
    const page = await signedIn(site, "#/queues/first/dead-letters");
    await expect.poll(() => firstColumnOf(page, "Dead letters")).toEqual(["first!"]);
    await follow(page, "failed");
    await page.getByRole("heading", { name: "failed" }).waitFor();
    await follow(page, "Jobs");
    await expect.poll(() => firstColumnOf(page, "Dead letters")).toEqual(["second!", "first!"]);
  });

  test("expired work is shown, and a queue can be made to keep its work", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    await queue.post("unworked", { ttlSeconds: 1 });
    const page = await signedIn(site, `#/queues/${queue.name}`);
    await expect.poll(() => page.locator('.tiles dt:text-is("Expired") + dd').textContent()).toBe("1");

    await follow(page, "Settings");
    await page.getByLabel("Retention").selectOption("until_done");
    await buttonIn(page, "Save changes").click();
    await confirm(page, "Save");
    expect(await queue.info()).toMatchObject({ retention: "until_done", messageTtlSeconds: 2 ** 25 });
    expect(await page.getByLabel("Message TTL").inputValue()).toBe(`${2 ** 25}`);
  });

  test("a group can be paused and deleted", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    await queue.groups.put("audit");
    const page = await signedIn(site, `#/queues/${queue.name}/groups`);
    await buttonIn(page, "Pause group audit").click();
    await confirm(page, "Pause");
    expect(await queue.groups.get("audit")).toMatchObject({ paused: true });
    await buttonIn(page, "Delete group audit").click();
    await confirm(page, "Delete");
    await expect.poll(() => firstColumnOf(page, "Groups")).toEqual(["default"]);
  });
});
