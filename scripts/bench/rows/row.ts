import type { Runtime } from "../harness/runtimes.ts";
import type { Probe } from "../request.ts";
import type { Contender } from "../queues/contender.ts";

/** A queue as it enters a row. */
export interface Entrant {
  /** Unique within a row. */
  label: string;
  runtime: Runtime;
  contender: Contender;
}

export interface Case extends Entrant {
  /** Run once, to make the database that every run starts from. Without it, runs start from an empty one. */
  seed?: Probe[];
  probe: Probe;
  /** Printed beside the figures. */
  note?: string;
}

export interface Target {
  /** The case and figure that are judged. */
  of: Case;
  figure: string;
  /** Makes the judged value a ratio: to a number, or to the best of some cases on the same figure. */
  against?: { label: string; value: number } | Case[];
  /** With neither bound, the value is only reported. */
  at_least?: number;
  at_most?: number;
}

export interface Row {
  name: string;
  title: string;
  cases: Case[];
  targets: Target[];
  /** Overrides `--runs`. */
  runs?: number;
  /** Runs its cases once and at the same time, each in a database of its own. */
  together?: boolean;
  /** Runs only when asked for by name. */
  optional?: boolean;
}

/** What the command line can change about the rows. */
export interface Plan {
  runtime: Runtime;
  minutes: number;
  /** Applies `--scale` to a job count or a duration. */
  scaled(amount: number): number;
}
