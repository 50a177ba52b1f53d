import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, type Runtime } from "../harness/runtimes.ts";
import { drawChart } from "./chart.ts";
import type { Environment } from "./environment.ts";
import type { RowResult } from "./results.ts";

/** Rows can be measured at different times, so each carries its own environment. */
type SavedRow = RowResult & { environment: Environment };
type Saved = Partial<Record<Runtime, Record<string, SavedRow>>>;

const DOCS = join(ROOT, "docs");
const RESULTS = join(DOCS, "performance.json");

/** Replaces one row of the saved results, and draws the chart again from Bun's rows. */
export function saveRow(runtime: Runtime, name: string, row: SavedRow): void {
  const saved: Saved = existsSync(RESULTS) ? JSON.parse(readFileSync(RESULTS, "utf8")) : {};
  saved[runtime] = { ...saved[runtime], [name]: row };
  mkdirSync(DOCS, { recursive: true });
  writeFileSync(RESULTS, `${JSON.stringify(saved, rounded, 2)}\n`);
  if (saved.bun) writeFileSync(join(DOCS, "performance.svg"), drawChart(saved.bun));
}

function rounded(_key: string, value: unknown): unknown {
  return typeof value === "number" ? Math.round(value * 1000) / 1000 : value;
}
