import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, type Runtime } from "../harness/runtimes.ts";
import { drawChart } from "./chart.ts";
import { fillIn, type SavedRow, type SavedRows } from "./pages.ts";

const RESULTS = join(ROOT, "docs", "performance.json");

/** Replaces one row of the saved results, and writes the pages again. */
export function saveRow(runtime: Runtime, name: string, row: SavedRow): void {
  const saved = readSaved();
  saved[runtime] = { ...saved[runtime], [name]: row };
  writeFileSync(RESULTS, `${JSON.stringify(saved, rounded, 2)}\n`);
  writePages();
}

export function writePages(): void {
  for (const [file, text] of Object.entries(pages())) writeFileSync(join(ROOT, file), text);
}

/** What each generated file should hold, from Bun's rows. */
export function pages(): Record<string, string> {
  const rows = readSaved().bun ?? {};
  const filled = (file: string): string => fillIn(readFileSync(join(ROOT, file), "utf8"), rows);
  return {
    "docs/performance.svg": drawChart(rows),
    "docs/performance.md": filled("docs/performance.md"),
    "README.md": filled("README.md"),
  };
}

function readSaved(): Partial<Record<Runtime, SavedRows>> {
  return existsSync(RESULTS) ? JSON.parse(readFileSync(RESULTS, "utf8")) : {};
}

function rounded(_key: string, value: unknown): unknown {
  return typeof value === "number" ? Math.round(value * 1000) / 1000 : value;
}
