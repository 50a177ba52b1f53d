// Other releases of dueq, for the tests and measurements of upgrades: the real earlier one, and made-up later ones.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import process from "node:process";
import type * as Package from "../mod.ts";

const RELEASE_0_1 = "7cf40b8";

export type Release = typeof Package & { directory: string };

let built: Promise<Release> | undefined;

/** Release 0.1.0, built from git history. It needs a clone that has that commit. */
export function firstRelease(): Promise<Release> {
  return built ??= (async () => {
    const directory = projectDirectory();
    const files = ["mod.ts", "src", "package.json", "tsconfig.json", "tsconfig.build.json"];
    execFileSync("git", ["archive", "--output", join(directory, "source.tar"), RELEASE_0_1, ...files]);
    execFileSync("tar", ["xf", "source.tar"], { cwd: directory });
    execFileSync(resolve("node_modules/.bin/tsc"), ["-p", "tsconfig.build.json", "--noCheck"], { cwd: directory });
    return { ...await import(join(directory, "dist/mod.js")), directory };
  })();
}

/**
 * This source as its next release might be: with a migration that adds a column, a table and an index, a helper function
 * that every claim calls, and one more argument of `enqueue`. A `breaking` one no longer admits this code.
 */
export async function nextRelease({ breaking }: { breaking: boolean }): Promise<Release> {
  const directory = projectDirectory();
  for (const path of ["mod.ts", "src"]) cpSync(path, join(directory, path), { recursive: true });
  const edit = (path: string, pattern: RegExp, replace: (...groups: string[]) => string): void => {
    const text = readFileSync(join(directory, "src/store", path), "utf8");
    if (!pattern.test(text)) throw new Error(`${path} no longer matches ${pattern}.`);
    writeFileSync(join(directory, "src/store", path), text.replace(pattern, replace));
  };
  const raise = (name: string): void =>
    edit("schema/version.ts", new RegExp(`const ${name} = (\\d+)`), (_, now) => `const ${name} = ${Number(now) + 1}`);
  ["SCHEMA_VERSION", "REVISION", ...breaking ? ["OLDEST_REVISION"] : []].forEach(raise);
  const migration = {
    tables: "\nalter table @schema@.jobs add colour text;\ncreate table @schema@.colours (name text primary key);\n",
    indexes: { jobs_by_colour: "@schema@.jobs (colour) where colour is not null" },
  };
  edit("schema/migrations/mod.ts", /,?\s*\];\n$/, () => `, ${JSON.stringify(migration)}];\n`);
  edit("sql/claim.ts", /(function @schema@\.claim\([^]*?\nbegin\n)/, (head) => `${head}  perform count_colours();\n`);
  const helper = "\ncreate or replace function @schema@.count_colours() returns bigint language plpgsql " +
    "set search_path = @schema@, pg_temp as $$\nbegin\n  return (select count(*) from colours);\nend $$;\n";
  edit("sql/mod.ts", /\]\.join\(""\);/, (end) => `${JSON.stringify(helper)}${end}`);
  edit(
    "sql/producers.ts",
    /(function @schema@\.enqueue\([^]*?)(\n\) returns)/,
    (_, head, tail) => `${head},\n  colour text default null${tail}`,
  );
  return { ...await import(join(directory, "mod.ts")), directory };
}

/** Inside the project, so that its packages resolve. It is deleted when the process ends. */
function projectDirectory(): string {
  const directory = mkdtempSync(resolve(".test-"));
  process.on("exit", () => rmSync(directory, { recursive: true, force: true }));
  return directory;
}
