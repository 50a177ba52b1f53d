import type { Figures } from "../protocol.ts";
import { formatName, formatNumber, formatValue } from "./format.ts";
import type { CaseResult, RowResult, Verdict } from "./results.ts";

export function describe({ cases, verdicts }: RowResult): string {
  const series = cases.flatMap((each) => each.series ?? []);
  return [series.map(figureCells), cases.map(caseCells), verdicts.map(verdictCells)].flatMap(columns).join("\n");
}

/** Indented lines, with each column padded to its widest cell. */
export function columns(rows: string[][]): string[] {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows.map((row) => `  ${row.map((cell, column) => cell.padEnd(width(column))).join("  ")}`.trimEnd());
}

function figureCells(figures: Figures): string[] {
  return Object.entries(figures).map(([name, value]) => `${formatName(name)} ${formatValue(name, value)}`);
}

function caseCells({ label, runtime, figures, runs, note }: CaseResult): string[] {
  const first = runs.map((run) => Object.values(run)[0]!);
  const range = runs.length > 1 ? `(${formatNumber(Math.min(...first))} to ${formatNumber(Math.max(...first))})` : "";
  const [main, ...others] = figureCells(figures);
  return [label, runtime, main!, range, others.join(", "), note ?? ""];
}

function verdictCells({ label, figure, against, value, at_least, at_most, met }: Verdict): string[] {
  const show = (amount: number): string => against ? `${formatNumber(amount)} ×` : formatValue(figure, amount);
  return [
    met === undefined ? "-" : met ? "met" : "SHORT",
    `${label}: ${formatName(figure)} ${show(value)} ${against ?? ""}`,
    at_least === undefined ? "" : `target at least ${show(at_least)}`,
    at_most === undefined ? "" : `target at most ${show(at_most)}`,
  ].filter(Boolean);
}
