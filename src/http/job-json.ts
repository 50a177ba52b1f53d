import { DueqError } from "../base/errors.ts";
import { describeValue } from "../base/text.ts";
import type { Codec } from "../codec/codec.ts";
import { type JobInfo, jobInfo } from "../jobs/info.ts";
import type { Engine } from "../runtime/engine.ts";
import { findJob } from "../store/queries/jobs.ts";
import { isJobId, type JobRow } from "../store/rows.ts";

/** Throws `job_not_found`. */
export async function readJobRow(engine: Engine, id: string): Promise<JobRow> {
  const row = isJobId(id) && await findJob(engine.store, id);
  if (!row) throw new DueqError("job_not_found", `There is no job ${describeValue(id)}.`, { field: "id" });
  return row;
}

/** Encrypted content stays hidden, although this process may have the key. */
export async function readJob(engine: Engine, id: string): Promise<JobInfo> {
  return await jobInfo(engine, await readJobRow(engine, id), false);
}

/** For polling: it costs the same however many steps the job has. */
export async function readJobWithoutSteps(engine: Engine, id: string): Promise<JobInfo> {
  return await jobInfo(engine, { ...await readJobRow(engine, id), steps: null }, false);
}

/** The job's own times become ISO text, and the caller's values take their stored form. Undefined is left out. */
export function jobJson({ codec }: Engine, job: JobInfo): Record<string, unknown> {
  const withStoredValue = (entry: object): object =>
    "value" in entry ? { ...entry, value: storedForm(codec, entry.value) } : entry;
  return {
    ...job,
    payload: storedForm(codec, job.payload),
    result: storedForm(codec, job.result),
    progress: storedForm(codec, job.progress),
    steps: job.steps.map(withStoredValue),
    timeline: job.timeline.map(withStoredValue),
  };
}

/** A value as plain JSON, with tags for Dates and the like. */
export function storedForm(codec: Codec, value: unknown): unknown {
  try {
    return value === undefined ? undefined : JSON.parse(codec.encode(value, "value"));
  } catch {
    // A SQL producer can store more than this process's limits allow, and one such job must not fail a list.
    return undefined;
  }
}
