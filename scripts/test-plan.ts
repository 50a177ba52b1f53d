// Which files each pass of the tests runs, and how they are shared among processes.
import { readFileSync } from "node:fs";

/** One process that runs some files of a pass. */
export interface Part {
  pass: string;
  label: string;
  files: string[];
}

/** Longest first, so that the run does not end with one long part by itself. */
export const PASSES: string[] = ["bun", "system", "pglite", "deno", "node", "citus", "faults"];

/** The pass "faults". Its leases are short and it starts many processes, so it needs a machine that no other tests keep busy. */
const FAULTS = /^\.\/tests\/system\/(chaos|sql\/killed)\.test\.ts$/;

/** A file belongs to the first group that matches it. Files that share a build or mostly wait are kept together. */
const SYSTEM_GROUPS: Record<string, RegExp> = {
  "command line": /^cli\//,
  "deployment": /^(dashboard|embedded|hot-reload|one-file|serverless|workerd)/,
  "upgrades and SQL": /^(upgrade\/|sql\/|workflows|sample|large-table)/,
  "recovery": /^(chaos|recovery|outages|pooler|servers)/,
  "the rest": /^/,
};

/** These test the SQL functions, their plans and their locks, which are the same whatever runtime calls them. */
const ONLY_SQL = /^\.\/tests\/(sql\/|store\/|flow\/(limits|model)|jobs\/locking)/;
const CORE = /^\.\/tests\/(base|cli|tasks)\/|\/(codec|work|steps)\.test\.ts$/;

/**
 * With the scope "core", Deno, Node and PGlite run only the core of the suite. With "whole" they run all that can
 * differ from the Bun pass, and with "given" every one of the files.
 */
export function partsOf(pass: string, files: string[], scope: "core" | "whole" | "given"): Part[] {
  if (pass === "faults") return [{ pass, label: pass, files: files.filter((file) => FAULTS.test(file)) }];
  const own = files.filter((file) => file.startsWith("./tests/system/") === (pass === "system") && !FAULTS.test(file));
  if (scope === "given") return [{ pass, label: pass, files: own }];
  if (pass === "system") {
    const groupOf = (file: string): string =>
      Object.keys(SYSTEM_GROUPS).find((group) => SYSTEM_GROUPS[group]!.test(file.replace("./tests/system/", "")))!;
    return Object.keys(SYSTEM_GROUPS).map((group) => ({
      pass,
      label: `system, ${group}`,
      files: own.filter((file) => groupOf(file) === group),
    }));
  }
  if (pass === "citus") return [{ pass, label: pass, files: own }];
  if (pass === "bun") {
    return [0, 1].map((half) => ({
      pass,
      label: `bun, part ${half + 1}`,
      files: own.filter((_, at) => at % 2 === half),
    }));
  }
  const differing = own.filter((file) => pass === "pglite" ? usesEmbedded(file) : !ONLY_SQL.test(file));
  if (scope === "whole") return [{ pass, label: pass, files: differing }];
  return [{ pass, label: `${pass}, core`, files: differing.filter((file) => CORE.test(file)) }];
}

/** The PGlite pass runs on Bun, so a file that neither has a `dbTest` nor asks `embedded` would only run twice. */
function usesEmbedded(file: string): boolean {
  return /\b(dbTest|embedded)\b/.test(readFileSync(file, "utf8"));
}
