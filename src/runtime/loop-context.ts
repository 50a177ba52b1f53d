import type { Engine } from "./engine.ts";
import type { JobStatements } from "./job-statements.ts";
import type { LogWriter } from "./log-writer.ts";
import type { RunCounter } from "./run-counter.ts";
import type { WorkerSettings } from "./options.ts";
import type { PrefetchEstimator } from "./prefetch-estimator.ts";
import type { ParkedRuns } from "./steps/parked-runs.ts";
import type { Registration } from "./registration.ts";
import type { Reporter } from "./reporter.ts";
import type { Deadlines } from "./deadlines.ts";

/** What the parts of one loop share. */
export interface LoopContext {
  readonly engine: Engine;
  readonly settings: WorkerSettings;
  readonly deadlines: Deadlines;
  readonly prefetch: PrefetchEstimator;
  readonly registration: Registration;
  readonly reporter: Reporter;
  readonly runCounter: RunCounter;
  readonly logWriter: LogWriter;
  readonly jobStatements: JobStatements;
  readonly parkedRuns: ParkedRuns;
  /** Makes the loop tick again. */
  readonly wake: () => void;
}
