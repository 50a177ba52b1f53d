// What every probe is given, and what it gives back. All of it travels as JSON.
import type { Contender } from "./queues/contender.ts";

export interface Subject {
  url: string;
  contender: Contender;
}

/** A name's ending gives its unit: `_per_s`, `_ms` or `_mb`. */
export type Figures = Record<string, number>;

export interface Sample {
  figures: Figures;
  /** Figures over time, for a probe that watches a long run. */
  series?: Figures[];
  /** How many jobs the database must hold unfinished afterwards. Default 0; null if the probe used no queue. */
  left?: number | null;
}
