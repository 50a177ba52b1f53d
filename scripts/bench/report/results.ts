// Turns the samples of a row into medians and verdicts.
import type { Runtime } from "../harness/runtimes.ts";
import type { Figures, Sample } from "../protocol.ts";
import type { Contender } from "../queues/contender.ts";
import type { Case, Row, Target } from "../rows/row.ts";
import { median } from "../statistics.ts";

export interface CaseResult {
  label: string;
  runtime: Runtime;
  settings: Contender;
  note?: string;
  /** The median of each figure over the runs. */
  figures: Figures;
  runs: Figures[];
  series?: Figures[];
}

export interface Verdict {
  label: string;
  figure: string;
  /** When present, `value` is a ratio to this. */
  against?: string;
  value: number;
  /** The figure itself, and the one that it is a ratio to. */
  measured: number;
  base?: number;
  at_least?: number;
  at_most?: number;
  /** Absent when there is no bound. */
  met?: boolean;
}

export interface RowResult {
  title: string;
  cases: CaseResult[];
  verdicts: Verdict[];
}

export function summarise(row: Row, samples: Map<Case, Sample[]>): RowResult {
  const results = new Map([...samples].map(([each, runs]) => [each, caseResult(each, runs)]));
  return {
    title: row.title,
    cases: [...results.values()],
    verdicts: row.targets.flatMap((target) => judge(target, results) ?? []),
  };
}

function caseResult({ label, runtime, contender, note }: Case, samples: Sample[]): CaseResult {
  const runs = samples.map((sample) => sample.figures);
  const medians = Object.keys(runs[0]!).map((name) => [name, median(runs.map((run) => run[name]!))]);
  const series = samples.at(-1)!.series;
  return { label, runtime, settings: contender, note, figures: Object.fromEntries(medians), runs, series };
}

/** Gives nothing when a case that the target needs was left out. */
function judge(target: Target, results: Map<Case, CaseResult>): Verdict | undefined {
  const { of, figure, at_least, at_most } = target;
  const base = baseline(target, results);
  const measured = results.get(of)?.figures[figure];
  if (measured === undefined || !base) return undefined;
  const value = measured / base.value;
  const bounded = at_least !== undefined || at_most !== undefined;
  const met = bounded ? value >= (at_least ?? -Infinity) && value <= (at_most ?? Infinity) : undefined;
  return {
    label: of.label,
    figure,
    against: base.label,
    value,
    measured,
    base: base.label ? base.value : undefined,
    at_least,
    at_most,
    met,
  };
}

function baseline(
  { figure, against }: Target,
  results: Map<Case, CaseResult>,
): { label?: string; value: number } | undefined {
  if (!Array.isArray(against)) return against ?? { value: 1 };
  const ascending = against
    .flatMap((each) => results.get(each) ?? [])
    .map(({ label, figures }) => ({ label, value: figures[figure]! }))
    .sort((a, b) => a.value - b.value);
  return ascending.at(figure.endsWith("_per_s") ? -1 : 0);
}
