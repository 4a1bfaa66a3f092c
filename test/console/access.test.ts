import type { Page } from "playwright-core";
import { describe, expect, test } from "vitest";
import { hasChromium } from "../helpers/chromium.ts";
import { buttonIn, firstColumnOf, follow, type Site, showState, useConsole } from "./fixture.ts";

const LONG_NAME = "an-unbroken-name".repeat(15);

const focusedText = (page: Page): Promise<string | undefined> =>
  page.evaluate(() => (document.activeElement === document.body ? "nothing" : document.activeElement?.textContent));

/** Presses Tab until the control with this text has focus, checking that each stop shows it. Then presses Enter. */
async function tabTo(page: Page, text: string): Promise<void> {
  for (let presses = 0; (await focusedText(page)) !== text; presses++) {
    expect(presses, `Tab never reaches ${text}`).toBeLessThan(60);
    await page.keyboard.press("Tab");
    const outline = await page.evaluate(() => getComputedStyle(document.activeElement ?? document.body).outlineStyle);
    if ((await focusedText(page)) !== "nothing") expect(outline).toBe("solid");
  }
  await page.keyboard.press("Enter");
}

/** Runs in the page: the controls that have no name, and the text whose contrast is under WCAG's 4.5 to 1. */
function audit(): string[] {
  const luminance = (color: string): number => {
    const [red = 0, green = 0, blue = 0] = (color.match(/[\d.]+/g) ?? [])
      .map((channel) => Number(channel) / 255)
      .map((value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const backgroundOf = (element: Element): string => {
    const color = getComputedStyle(element).backgroundColor;
    return color.startsWith("rgba") && element.parentElement ? backgroundOf(element.parentElement) : color;
  };
  const faults: string[] = [];
  for (const element of document.body.querySelectorAll<HTMLInputElement>("*")) {
    if (!element.checkVisibility()) continue;
    const isNamed =
      element.ariaLabel || element.labels?.length || (element.matches("a, button") && element.textContent);
    if (element.matches("a, button, input, select, textarea") && !isNamed) faults.push(`Unnamed: ${element.outerHTML}`);
    if (![...element.childNodes].some((node) => node instanceof Text && node.data.trim())) continue;
    const shades = [getComputedStyle(element).color, backgroundOf(element)].map((color) => luminance(color) + 0.05);
    if (Math.max(...shades) / Math.min(...shades) < 4.5) faults.push(`Faint: ${element.outerHTML}`);
  }
  for (const frame of [document.documentElement, ...document.querySelectorAll("dialog, .card")]) {
    if (frame.scrollWidth > frame.clientWidth) faults.push(`Too wide: ${frame.tagName} ${frame.className}`);
  }
  return faults;
}

async function fillWithLongThings({ client }: Site): Promise<void> {
  const queue = client.queue(LONG_NAME);
  await queue.create({ partitions: 2, type: "public" });
  await queue.postBatch([1, 2, 3].map(() => ({ body: LONG_NAME, metadata: { [LONG_NAME]: LONG_NAME } })));
  await queue.post(LONG_NAME, { workKey: LONG_NAME });
  await queue.schedules.put(LONG_NAME, LONG_NAME, { cron: "@yearly", timezone: "America/Argentina/Buenos_Aires" });
  await queue.release(await queue.reserve({ group: LONG_NAME }), { dead: true, error: LONG_NAME });
  await queue.release(await queue.reserve(), { delaySeconds: 600, error: LONG_NAME });
  await queue.update({ paused: true });
  await queue.subscribers.put(LONG_NAME.slice(0, 100), { url: `ironmq:///${LONG_NAME.slice(1)}` });
}

describe.skipIf(!hasChromium)("access for everyone", () => {
  const { startSite, open, signedIn } = useConsole();

  test("it works by keyboard alone, and focus survives dialogs and refreshes", async () => {
    const site = await startSite();
    const queue = site.client.queue("jobs");
    await queue.post("first", { create: true });
    const page = await open(site);
    const { keyboard } = page;
    const dialog = page.getByRole("dialog");
    await page.locator("input:focus").waitFor();
    await keyboard.type(site.application);
    await keyboard.press("Tab");
    await keyboard.type(`${site.key}\n`);
    await page.getByRole("link", { name: "jobs" }).waitFor();
    expect(await focusedText(page)).toBe("Queues");

    await tabTo(page, "jobs");
    await buttonIn(page, "Pause").waitFor();
    await tabTo(page, "Messages");
    await buttonIn(page, "first").waitFor();
    expect(await focusedText(page)).toBe("Messages");
    await tabTo(page, "first");
    await dialog.waitFor();
    await keyboard.press("Escape");
    await queue.post("second");
    await expect.poll(() => firstColumnOf(page, "Messages")).toEqual(["second", "first"]);
    expect(await focusedText(page)).toBe("first");

    await tabTo(page, "Post a message");
    await keyboard.type("third");
    await tabTo(page, "Post");
    await page.getByRole("status").getByText("Posted").waitFor();
    expect(await focusedText(page)).toBe("Post a message");

    // A hasty second Enter must not confirm anything.
    await tabTo(page, "Pause");
    expect(await focusedText(page)).toBe("Cancel");
    await tabTo(page, "Pause");
    await expect.poll(() => focusedText(page)).toBe("Resume");
    expect(await queue.info()).toMatchObject({ paused: true });
  });

  test.each([
    { device: "a desktop", colorScheme: "light", viewport: { width: 1280, height: 800 } },
    { device: "a tablet", colorScheme: "light", viewport: { width: 880, height: 800 }, hasTouch: true },
    { device: "a small phone", colorScheme: "dark", viewport: { width: 320, height: 600 }, hasTouch: true },
  ] as const)("on $device in $colorScheme, every page fits, is legible and names its controls", async (screen) => {
    const { device: _, ...options } = screen;
    const site = await startSite();
    await fillWithLongThings(site);
    const page = await signedIn(site, "", options);
    const check = async (ready: string): Promise<void> => {
      await page.locator(ready).first().waitFor();
      expect(await page.evaluate(audit), ready).toEqual([]);
    };
    const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    expect(Number(background.match(/\d+/)) < 50).toBe(screen.colorScheme === "dark");

    await check("tbody tr");
    await follow(page, LONG_NAME);
    await check('[aria-label="Busiest keys"] td');
    for (const [tab, ready] of [
      ["Messages", '[aria-label="Messages"] td'],
      ["Groups", '[aria-label="Groups"] td'],
      ["Subscribers", '[aria-label="Subscribers"] td'],
      ["Schedules", '[aria-label="Schedules"] td'],
      ["Jobs", '[aria-label="Ready jobs"] td'],
    ] as const) {
      await follow(page, tab);
      await check(ready);
    }
    expect((await page.getByRole("combobox").boundingBox())?.width).toBeGreaterThan(100);
    await showState(page, "Retrying");
    await page.locator('[aria-label="Retrying jobs"] input').check();
    await check(".selection button");
    await buttonIn(page, "Cancel jobs").click();
    await check("dialog code");
    await page.keyboard.press("Escape");
    await showState(page, "Dead");
    await check('[aria-label="Dead letters"] td');
    await page.locator(".preview").click();
    await check("dialog pre");
    expect(await page.getByRole("dialog").evaluate((dialog) => dialog.scrollTop)).toBe(0);
    await page.keyboard.press("Escape");
    await follow(page, "Settings");
    await check(".fields");
    await buttonIn(page, "Delete queue").click();
    await check("dialog input");
  });
});
