import { describe, expect, test } from "vitest";
import { queueWith } from "../../core/work/fixture.ts";
import { bodiesOf } from "../../helpers/api.ts";
import { runPigeonhole } from "../../helpers/process.ts";
import { buildVersion1, hasVersion1 } from "../../helpers/releases.ts";
import { serverForTest } from "../../helpers/server.ts";
import { stores, temporaryDirectory } from "../../helpers/stores.ts";
import { applicationKeys, startVersion1, workInProgress } from "./fixture.ts";

describe.runIf(hasVersion1)("version 1", () => {
  test.each(stores)("an export that it wrote imports whole on $name, and it refuses a newer one", async (kind) => {
    const directory = temporaryDirectory();
    const [source, file, newer] = [`sqlite:${directory}/old.db`, `${directory}/old.jsonl`, `${directory}/new.jsonl`];
    const old = await startVersion1(source);
    const { queue } = await workInProgress(old.api);
    const messages = (await old.api.read(queue)).messages;
    expect((await runPigeonhole(["export", file, "--store", source], { pigeonhole: buildVersion1() })).code).toBe(0);

    const store = kind.emptyUrl();
    expect((await runPigeonhole(["import", file, "--store", store])).code).toBe(0);
    const api = old.api.at((await serverForTest(store, { applicationKeys })).url);
    expect((await api.read(queue)).messages).toEqual(messages);
    expect(await api.stats(queue)).toMatchObject({ ready: 579, delayed: 11, total_acked: 10, total_expired: 0 });

    expect((await runPigeonhole(["export", newer, "--store", store])).code).toBe(0);
    const refusal = await runPigeonhole(["import", newer, "--store", `sqlite:${directory}/other.db`], {
      pigeonhole: buildVersion1(),
    });
    expect([refusal.code, refusal.stderr]).toEqual([1, expect.stringContaining("Upgrade Pigeonhole")]);
  });

  test("what its failed import staged is not mixed into another export's", async () => {
    const directory = temporaryDirectory();
    const [source, store, file] = [`sqlite:${directory}/old.db`, `sqlite:${directory}/new.db`, `${directory}/monday`];
    const old = await startVersion1(source);
    const queue = await queueWith(old.api, ["monday"]);
    await runPigeonhole(["export", file, "--store", source], { pigeonhole: buildVersion1() });
    await old.api.post(queue, "tuesday");
    const under = ["sh", "-c", `"$@" export --store "$FROM" | sed '$d' | "$@" import --store "$TO"`, "sh"];
    const cutShort = await runPigeonhole([], { pigeonhole: buildVersion1(), under, env: { FROM: source, TO: store } });
    expect(cutShort.stderr).toContain("cut short");

    expect((await runPigeonhole(["import", file, "--store", store])).code).toBe(0);
    const api = old.api.at((await serverForTest(store, { applicationKeys })).url);
    expect(bodiesOf((await api.read(queue)).messages)).toEqual(["monday"]);
  });
});
