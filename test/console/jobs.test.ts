import type { Page } from "playwright-core";
import { describe, expect, test } from "vitest";
import { inflateJob } from "../../src/client/job-encoding.ts";
import { hasChromium } from "../helpers/chromium.ts";
import { stores } from "../helpers/stores.ts";
import {
  act,
  buttonIn,
  confirm,
  find,
  firstColumnOf,
  follow,
  rowsOf,
  rowWith,
  showState,
  useConsole,
} from "./fixture.ts";

const tile = (page: Page, title: string) => page.locator(`.tiles dt:text-is("${title}") + dd`);
const forSelection = (page: Page, action: string): Promise<void> =>
  buttonIn(page.locator(".selection"), action).click();

describe.skipIf(!hasChromium)("steering jobs", () => {
  const { startSite, signedIn } = useConsole();

  test.each(stores)("each state is counted, listed and acted on, on $name", async (store) => {
    const site = await startSite(store.url());
    const queue = site.client.queue("mail");
    await queue.create();
    await queue.postBatch(["doomed", "flaky", "running", "waiting"].map((body) => ({ body })));
    await queue.post("later", { delaySeconds: 7000 });
    await queue.release(await queue.reserve(), { dead: true, error: "No such user" });
    await queue.release(await queue.reserve(), { delaySeconds: 3000, error: "Timed out\n  at send" });
    await queue.reserve({ timeoutSeconds: 600 });

    const page = await signedIn(site);
    await expect.poll(async () => (await rowsOf(page, "Queues"))[0]?.slice(0, 8).join(" ")).toBe("mail 4 1 1 1 1 1 0");
    await follow(page, "mail");
    await expect.poll(() => tile(page, "Dead").textContent()).toBe("1");
    await tile(page, "Retrying").getByRole("link").click();
    await expect
      .poll(() => rowsOf(page, "Retrying jobs"))
      .toEqual([["flakyTimed out", "1", expect.stringMatching(/^in (49|50)m/)]]);
    await buttonIn(page, "flaky").click();
    expect(await page.getByRole("region", { name: "Last error" }).textContent()).toBe("Timed out\n  at send");
    await buttonIn(page.getByRole("dialog"), "Retry now").click();
    await page.getByRole("heading", { name: "Retry this job now?" }).waitFor();
    await confirm(page, "Retry now");
    await page.getByText("No job is waiting to retry").waitFor();

    await showState(page, "Delayed");
    await act(page, "later", "Run now");
    await showState(page, "Reserved");
    await act(page, "running", "Cancel job");
    await showState(page, "Dead");
    await act(page, "doomed", "Retry");
    await showState(page, "Ready");
    await expect.poll(() => firstColumnOf(page, "Ready jobs")).toHaveLength(4);
    const bodies = (await queue.reserve({ count: 9 })).map(({ body }) => body);
    expect(bodies.sort()).toEqual(["doomed", "flaky", "later", "waiting"]);
  });

  test("progress and results are shown, and a search pages through its matches", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    const job = await queue.post("render", { keepResultSeconds: 600 });
    const held = await queue.reserve({ timeoutSeconds: 600 });
    const report = (value: unknown) => Object.fromEntries(held.map(({ reservationId }) => [reservationId, value]));
    await queue.touch(held, { progress: report({ page: 3 }) });
    const page = await signedIn(site, `#/queues/${queue.name}/jobs?state=reserved`);
    await expect
      .poll(async () => (await rowsOf(page, "Reserved jobs"))[0]?.slice(0, 3))
      .toEqual(["render", '{"page":3}', "1"]);
    await queue.ack(held, { results: report({ url: "/1.pdf" }) });
    await showState(page, "Done");
    await expect.poll(() => firstColumnOf(page, "Done jobs")).toEqual([`${job.id}{"url":"/1.pdf"}`]);

    const bodies = Array.from({ length: 600 }, (_, index) => `${index % 10 === 0 ? "wanted" : "other"} ${index}`);
    await queue.postBatch(bodies.map((body) => ({ body })));
    await showState(page, "Ready");
    await expect.poll(() => firstColumnOf(page, "Ready jobs")).toEqual(bodies.slice(0, 25));
    await find(page, "wanted");
    const wanted = bodies.filter((body) => body.startsWith("wanted"));
    for (const start of [0, 25, 50]) {
      if (start > 0) await buttonIn(page, "Next").click();
      await expect.poll(() => firstColumnOf(page, "Ready jobs")).toEqual(wanted.slice(start, start + 25));
    }
  });

  test("a selection holds the list still, and only it is edited, retried, deleted or cancelled", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    await queue.postBatch(["ada", "bob", "cy"].map((name) => ({ body: { to: `${name}@example.con` } })));
    await queue.release(await queue.reserve({ count: 3 }), { dead: true, error: "Bounced" });
    const page = await signedIn(site, `#/queues/${queue.name}/jobs?state=dead`);
    const select = async (...names: string[]): Promise<void> => {
      for (const name of names) await rowWith(page, name).getByRole("checkbox").check();
    };

    await select("ada", "bob");
    await forSelection(page, "Edit");
    expect(await page.getByLabel("TTL").inputValue()).toBe("30 days");
    await page.getByLabel("Find", { exact: true }).fill('.con"');
    await page.getByText("Found in 2 of 2 messages").waitFor();
    await page.getByLabel("Replace with").fill("$&.com");
    await buttonIn(page, "Replace").click();
    await page.getByText("The body is JSON, and would no longer be").waitFor();
    await page.getByLabel("Replace with").fill('.com"');
    await confirm(page, "Replace");
    await select("ada@example.com", "bob@example.com");
    await forSelection(page, "Retry");
    await confirm(page, "Retry");
    await expect.poll(() => firstColumnOf(page, "Dead letters")).toEqual(['{"to":"cy@example.con"}Bounced']);
    await act(page, "cy", "Delete");
    await page.getByText("No dead letters").waitFor();

    await showState(page, "Ready");
    await rowWith(page, "bob@example.com").waitFor();
    await page.getByLabel("Select all").check();
    await queue.post("newcomer");
    await page.waitForResponse(
      async (answer) => answer.url().includes("/work?") && /newcomer/.test(await answer.text()),
    );
    await forSelection(page, "Cancel jobs");
    const named = await page.getByRole("dialog").locator("code").allTextContents();
    expect(named.sort()).toEqual(['{"to":"ada@example.com"}', '{"to":"bob@example.com"}']);
    await confirm(page, "Cancel jobs");
    await expect.poll(() => firstColumnOf(page, "Ready jobs")).toEqual(["newcomer"]);
    expect(await queue.stats()).toMatchObject({ size: 1, dead: 0 });
  });

  test("a compressed job is shown, found and edited as text, and stays compressed", async () => {
    const site = await startSite();
    const queue = site.client.queue("reports");
    const rows = `${"row ".repeat(5000)}Needle`;
    const job = await queue.enqueue("render", { rows }, { workKey: "ada", metadata: { team: "sales" } });
    await queue.postBatch(Array.from({ length: 60 }, (_, index) => ({ body: `hay ${index}` })));
    const page = await signedIn(site, "#/queues/reports");
    const isTheJob = [expect.stringMatching(/^render \{"rows":"row row .*…Compressed$/)];

    await expect.poll(() => rowsOf(page, "Busiest keys")).toEqual([["ada", "1", "0", "–"]]);
    await follow(page, "ada");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(isTheJob);
    await find(page, "HAY 17");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["hay 17"]);
    await follow(page, "Jobs");
    await find(page, "hay 59");
    await expect.poll(() => firstColumnOf(page, "Ready jobs")).toEqual(["hay 59"]);
    await find(page, "needle");
    await expect.poll(() => firstColumnOf(page, "Ready jobs")).toEqual(isTheJob);

    await page.locator(".preview").click();
    await page.getByRole("region", { name: "Body" }).getByText("row Needle").waitFor();
    await buttonIn(page.getByRole("dialog"), "Edit").click();
    const edited = '{"task":"render","payload":{"rows":"one"}}';
    await page.getByRole("textbox", { name: "Body" }).fill(JSON.stringify(JSON.parse(edited), null, 4));
    await confirm(page, "Save");
    const stored = await queue.getMessage(job);
    expect(stored).toMatchObject({ contentType: "application/gzip", workKey: "ada", metadata: { team: "sales" } });
    expect(await inflateJob(stored?.body as Uint8Array)).toBe(edited);
  });

  test("a named group's jobs are counted, found by id, and not cancelled once they have run", async () => {
    const site = await startSite();
    const queue = site.client.queue("mail");
    await queue.create();
    const flaky = await queue.post("flaky");
    await queue.postBatch([{ body: "quick" }, { body: "slow" }]);
    const group = "mailer";
    await queue.release(await queue.reserve({ group }), { delaySeconds: 3000 });
    const page = await signedIn(site);
    await expect.poll(async () => (await rowsOf(page, "Queues"))[0]?.slice(0, 6).join(" ")).toBe("mail 3 2 0 0 1");
    await follow(page, "2");

    await rowWith(page, "slow").waitFor();
    await page.getByLabel("Select all").check();
    await queue.ack(await queue.reserve({ group }));
    await forSelection(page, "Cancel jobs");
    await confirm(page, "Cancel jobs");
    await page.getByText("Cancelled 1 job. 1 had already ended.").waitFor();
    expect((await queue.read()).messages.map(({ body }) => body)).toEqual(["flaky", "quick"]);

    await find(page, flaky.id);
    await follow(page, "Show it under Retrying");
    await expect.poll(() => firstColumnOf(page, "Retrying jobs")).toEqual(["flaky"]);
  });

  test("an edit brings back no job that has ended, and undoes no one else's", async () => {
    const site = await startSite();
    const queue = await site.client.createQueue();
    const job = await queue.post("first");
    const page = await signedIn(site, `#/queues/${queue.name}/messages`);
    await buttonIn(page, "Edit").click();
    await page.getByRole("textbox", { name: "Body" }).fill("mine");
    await queue.putMessages([job], "theirs");
    await buttonIn(page, "Save").click();
    await page.getByText("Nothing was saved").waitFor();
    await confirm(page, "Cancel");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["theirs"]);

    // The job ends after the console has looked, while its PUT is on the way.
    await page.route(`**/*${job.id}`, async (route) => {
      if (route.request().method() === "PUT") await queue.reserve({ delete: true });
      await route.continue();
    });
    await buttonIn(page, "Edit").click();
    await page.getByRole("textbox", { name: "Body" }).fill("mine");
    await buttonIn(page, "Save").click();
    await page.getByText("Nothing was saved").waitFor();
    expect(await queue.getMessage(job)).toBeUndefined();
  });
});
