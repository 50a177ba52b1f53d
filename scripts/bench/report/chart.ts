import { formatValue } from "./format.ts";
import type { CaseResult, RowResult } from "./results.ts";

/** The rows that are drawn, and the figure that each shows. */
const PANELS: [row: string, figure: string, title: string][] = [
  ["drain-deleted", "jobs_per_s", "Drain, finished jobs deleted"],
  ["drain-kept", "jobs_per_s", "Drain, history kept"],
  ["failures", "jobs_per_s", "Drain, every job throws"],
  ["large-payloads", "jobs_per_s", "Drain, large payloads"],
  ["steps", "jobs_per_s", "Jobs of five steps"],
  ["mixed", "jobs_per_s", "A mixed load over a 5 ms round trip"],
  ["enqueue-one", "jobs_per_s", "Enqueue, one caller"],
  ["enqueue-concurrent", "jobs_per_s", "Enqueue, 100 callers"],
  ["enqueue-many", "jobs_per_s", "Enqueue in bulk"],
  ["unique-keys", "jobs_per_s", "Enqueue in bulk, with unique keys"],
  ["latency", "median_ms", "Enqueue to handler start in another process, median"],
  ["cold-start", "process_ms", "Start a process, run one job and exit"],
];

/** A wait this many times the shortest would flatten every other bar, so it is cut off. */
const OFF_SCALE = 20;
const OVERSHOOT = 1.1;

const WIDTH = 820;
const LINE = 20;
const BAR = { left: 240, longest: 380, height: 13 };

// An image cannot know the colour of the page behind it, so these are mid-tones that read on white and on black.
const STYLE = `text { font: 13px system-ui, sans-serif; fill: #737d89 }
.title, .dueq text { font-weight: 600 } .title { font-size: 14px } .title tspan { font-size: 12px; font-weight: 400 }
rect { fill: #8b949e } .dueq rect, .dueq text { fill: #2f7de1 } .bare-sql rect { fill: none; stroke: #8b949e }`;

export function drawChart(rows: Record<string, RowResult>): string {
  const shapes: string[] = [];
  let y = 0;
  for (const [row, figure, title] of PANELS) {
    const cases = rows[row]?.cases;
    if (!cases) continue;
    shapes.push(...panel(title, figure, cases, y + LINE));
    y += (cases.length + 2) * LINE;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" role="img">`,
    "<title>dueq beside other Postgres queues</title>",
    `<style>${STYLE}</style>`,
    ...shapes,
    "</svg>\n",
  ].join("\n");
}

function panel(title: string, figure: string, cases: CaseResult[], top: number): string[] {
  const rate = figure.endsWith("_per_s");
  const valueOf = (each: CaseResult): number => each.figures[figure]!;
  const values = cases.map(valueOf);
  const largest = Math.max(...rate ? values : values.filter((value) => value < Math.min(...values) * OFF_SCALE));
  const bars = cases.toSorted((a, b) => (valueOf(a) - valueOf(b)) * (rate ? -1 : 1)).map((each, index) => {
    const length = Math.max(1, Math.round(Math.min(valueOf(each) / largest, OVERSHOOT) * BAR.longest));
    const text = formatValue(figure, valueOf(each)) + (valueOf(each) > largest ? ", off the scale" : "");
    return `<g class="${each.settings.system}" transform="translate(${BAR.left} ${top + (index + 1) * LINE + 2})">` +
      `<text x="-8" text-anchor="end">${each.label}</text>` +
      `<rect y="${2 - BAR.height}" width="${length}" height="${BAR.height}" rx="2"/>` +
      `<text x="${length + 6}">${text}</text></g>`;
  });
  const hint = rate ? "jobs a second, more is better" : "less is better";
  return [`<text class="title" x="${BAR.left}" y="${top}">${title}<tspan dx="10">${hint}</tspan></text>`, ...bars];
}
