// Which tasks and schedules a loop is responsible for.
import { declaredName, jobOf, SQL_TASK } from "../schedules/schedules.ts";
import type { MaintenanceRequest } from "../store/queries/worker.ts";
import type { Definition } from "../tasks/definition.ts";
import { DueqError, prefixError } from "../base/errors.ts";
import { describeValue, suggest } from "../base/text.ts";
import type { Engine } from "./engine.ts";
import type { WorkerSettings } from "./options.ts";
import { sqlTask } from "./sql-task.ts";

export interface WorkerTasks {
  /** The size of the registry that this was made from. */
  size: number;
  definitions: Definition[];
  schedules: Required<MaintenanceRequest["schedules"]>;
  /** An array literal of the ids of this process's sealing keys. */
  keyIds: string;
}

/** Throws if a task could not run, so that a loop fails as it starts and not job by job. */
export async function workerTasksOf(engine: Engine, { queues, run_sql }: WorkerSettings): Promise<WorkerTasks> {
  const all = engine.registry.all();
  const known = new Set(all.map((definition) => definition.queue));
  const unknown = queues?.find((queue) => !known.has(queue) && !(run_sql && queue === SQL_TASK));
  if (unknown !== undefined) {
    const message = `queues: no task is defined on the queue ${describeValue(unknown)}.${suggest(unknown, known)}`;
    throw new DueqError("invalid_option", message, { field: "queues" });
  }
  const definitions = all.filter((definition) => !queues || queues.includes(definition.queue));
  for (const { assertRunnable, seal, label } of definitions) {
    assertRunnable?.();
    if (seal) await engine.keyring.newest().catch((error) => Promise.reject(prefixError(label, error)));
  }
  const save = await Promise.all(
    definitions.filter(({ cron }) => cron).map(async (definition) => ({
      name: declaredName(definition.task),
      timing: definition.cron!.timing,
      job: JSON.parse(await cronJobOf(engine, definition)),
    })),
  );
  const drop = definitions.filter(({ cron }) => !cron).map(({ task }) => declaredName(task));
  return {
    size: all.length,
    definitions: run_sql ? [...definitions, sqlTask(engine)] : definitions,
    // Saved in the order of their names, so that two processes that start together cannot deadlock.
    schedules: { declared: save.map(({ name }) => name), save: save.sort((a, b) => a.name < b.name ? -1 : 1), drop },
    keyIds: await engine.keyring.ids(),
  };
}

function cronJobOf(engine: Engine, definition: Definition): Promise<string> {
  return jobOf(engine, { ...definition, label: `${definition.label}, cron.input` }, definition.cron!.input);
}
