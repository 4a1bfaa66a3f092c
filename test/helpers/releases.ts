import { execFileSync, spawnSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";

/** The commit that released version 1 of the stored formats. */
const VERSION_1 = "8b22553";

/** False in a shallow clone, or a copy without git. */
export const hasVersion1 = spawnSync("git", ["cat-file", "-e", `${VERSION_1}^{commit}`]).status === 0;

/** Builds that release from the repository's history, once for all test files, and returns the command line that runs it. */
export function buildVersion1(): string[] {
  const built = resolve(".cache", `release-${VERSION_1}`);
  if (!existsSync(built)) {
    mkdirSync(".cache", { recursive: true });
    const directory = mkdtempSync(`${built}-`);
    try {
      buildIn(directory);
      renameSync(directory, built);
    } catch (error) {
      rmSync(directory, { recursive: true, force: true });
      // Another test file may have finished first.
      if (!existsSync(built)) throw error;
    }
  }
  return [process.execPath, join(built, "dist/cli/main.js")];
}

function buildIn(directory: string): void {
  const files = ["src", "schema", "scripts/build.js", "package.json", "tsconfig.json"];
  const archive = execFileSync("git", ["archive", VERSION_1, ...files], { maxBuffer: 2 ** 26 });
  execFileSync("tar", ["-x", "-C", directory], { input: archive });
  symlinkSync("../../node_modules", join(directory, "node_modules"));
  execFileSync(process.execPath, [join(directory, "scripts/build.js")]);
}
