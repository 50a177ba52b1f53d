import { type JobInfo, jobInfo } from "../jobs/info.ts";
import type { Engine } from "../runtime/engine.ts";
import { findJob } from "../store/queries/jobs.ts";
import { isJobId } from "../store/rows.ts";
import { DueqError } from "../base/errors.ts";
import { describeValue } from "../base/text.ts";

/** Encrypted content stays hidden, although this process may have the key. */
export async function readJob(engine: Engine, id: string): Promise<JobInfo> {
  const row = isJobId(id) && await findJob(engine.store, id);
  if (!row) throw new DueqError("job_not_found", `There is no job ${describeValue(id)}.`, { field: "id" });
  return await jobInfo(engine, row, false);
}

/** The job's own times become ISO text, and the caller's values take their stored form. Undefined is left out. */
export function jobJson({ codec }: Engine, job: JobInfo): Record<string, unknown> {
  const stored = (value: unknown): unknown => {
    try {
      return value === undefined ? undefined : JSON.parse(codec.encode(value, "value"));
    } catch {
      // A SQL producer can store more than this process's limits allow, and one such job must not fail a list.
      return undefined;
    }
  };
  return {
    ...job,
    payload: stored(job.payload),
    result: stored(job.result),
    progress: stored(job.progress),
    timeline: job.timeline.map((entry) => ({ ...entry, value: stored(entry.value) })),
    steps: job.steps.map((step) => step.kind === "step" ? { ...step, value: stored(step.value) } : step),
  };
}
