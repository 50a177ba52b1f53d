// Writes saved results into Markdown, between `<!-- kind: row… -->` and `<!-- end -->`.
import type { Environment } from "./environment.ts";
import { formatName, formatNumber, formatValue } from "./format.ts";
import type { RowResult, Verdict } from "./results.ts";

/** Rows can be measured at different times, so each carries its own environment. */
export type SavedRow = RowResult & { environment: Environment };
export type SavedRows = Record<string, SavedRow | undefined>;

const BLOCK = /^(<!-- (machine|results|headline)(?:: (.*))? -->)\n[^]*?^<!-- end -->$/gm;

export function fillIn(page: string, rows: SavedRows): string {
  return page.replace(BLOCK, (_block, opening: string, kind: string, names = "") => {
    const write = { machine, results, headline }[kind as "machine" | "results" | "headline"];
    return `${opening}\n\n${write(rows, names.split(" "))}\n\n<!-- end -->`;
  });
}

function machine(rows: SavedRows): string {
  const described = Object.values(rows).map((row) => {
    const { date, machine, versions } = row!.environment;
    return `Measured on ${date}, on ${machine}.\nVersions: ${
      Object.entries(versions).map((entry) => entry.join(" ")).join(", ")
    }.`;
  });
  return [...new Set(described)].join("\n\n");
}

/** Every verdict of the named rows. */
function results(rows: SavedRows, names: string[]): string {
  return table([
    ["Case", "dueq", "Compared with", "Ratio", "Target"],
    ...names.flatMap((name) => {
      const row = rows[name];
      if (!row) return [[`\`${name}\` has no saved result`, "", "", "", ""]];
      const runs = row.cases[0]!.runs.length;
      const title = `**\`${name}\`: ${row.title}** (${runs === 1 ? "one run" : `${runs} runs`})`;
      return [[title, "", "", "", ""], ...row.verdicts.map((verdict) => verdictCells(row, verdict))];
    }),
  ]);
}

function verdictCells({ cases }: RowResult, verdict: Verdict): string[] {
  const { label, figure, against, value, measured, base, at_least, at_most, met } = verdict;
  const note = cases.find((each) => each.label === against)?.note;
  const amount = (bound: number): string => against ? formatNumber(bound) : formatValue(figure, bound);
  const target = [
    at_least !== undefined && `at least ${amount(at_least)}`,
    at_most !== undefined && `at most ${amount(at_most)}`,
  ].filter(Boolean).join(", ");
  return [
    figure === "jobs_per_s" ? label : `${label}: ${formatName(figure)}`,
    formatValue(figure, measured),
    against ? `${formatValue(figure, base!)}, ${against}${note ? ` (${note})` : ""}` : "",
    against ? formatNumber(value) : "",
    met === false ? `**short:** ${target}` : target,
  ];
}

/** The named rows beside their best peer, and then whichever result of all is the weakest beside a peer. */
function headline(rows: SavedRows, names: string[]): string {
  const compared = Object.entries(rows).flatMap(([name, row]) =>
    row!.verdicts.filter((verdict) => isBesidePeer(row!, verdict)).map((verdict) => ({ name, row: row!, verdict }))
  );
  const weakest = compared.toSorted((a, b) => leadOf(a.verdict) - leadOf(b.verdict))[0];
  const cells = ({ row, verdict }: typeof compared[number], prefix = ""): string[] => {
    const [label, own, peer] = verdictCells(row, verdict);
    return [`${prefix}${row.title}${label!.startsWith("dueq, ") ? ` (${label!.slice(6)})` : ""}`, own!, peer!];
  };
  return table([
    ["", "dueq", "The best peer"],
    ...names.flatMap((name) => compared.find((each) => each.name === name) ?? []).map((each) => cells(each)),
    ...weakest ? [cells(weakest, "**Weakest beside a peer:** ")] : [],
  ]);
}

function isBesidePeer({ cases }: RowResult, { against }: Verdict): boolean {
  const system = cases.find(({ label }) => label === against)?.settings.system;
  return system !== undefined && system !== "dueq" && system !== "bare-sql";
}

/** Above 1 where dueq is the better. */
function leadOf({ figure, value }: Verdict): number {
  return figure.endsWith("_per_s") ? value : 1 / value;
}

/** Padded as the formatter would pad it. */
function table([head, ...body]: string[][]): string {
  const widths = head!.map((_, column) => Math.max(...[head!, ...body].map((cells) => cells[column]!.length)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column]!)).join(" | ")} |`;
  return [head!, widths.map((width) => "-".repeat(width)), ...body].map(line).join("\n");
}
