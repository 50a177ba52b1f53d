import type { Target } from "../jobs/encoder.ts";
import { SQL_TASK } from "../schedules/schedules.ts";
import { DueqError } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";
import type { Seal } from "../sealing/crypto.ts";
import { describeValue, suggest } from "../base/text.ts";
import { type Definition, storedNamesOf } from "./definition.ts";

/** The tasks of one Dueq, by name. */
export class Registry {
  /** The sealed queues, for jobs of tasks that are not defined here. */
  readonly seals: Map<string, Seal> = new Map();
  readonly #definitions = new Map<string, Definition>();
  /** The task that runs the jobs of each stored queue and name, which are the key as a JSON list. */
  readonly #claimants = new Map<string, string>();
  readonly #logger: Logger;

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  get size(): number {
    return this.#definitions.size;
  }

  add(definition: Definition): void {
    const { task, label } = definition;
    const storedNames = storedNamesOf(definition);
    if (storedNames.some(({ name }) => name === SQL_TASK)) {
      throw new DueqError("invalid_task", `${label}: this name is reserved for scheduled SQL.`);
    }
    if (this.#definitions.has(task)) {
      throw new DueqError("invalid_task", `${label} is already defined. Give one of the two another name option.`);
    }
    for (const { queue, name } of storedNames) {
      const other = this.#claimants.get(JSON.stringify([queue, name]));
      if (other === undefined) continue;
      const message =
        `${label} and the task ${describeValue(other)} would both run the jobs of ${describeValue(name)} ` +
        `in the queue ${describeValue(queue)}. Check their formerly options.`;
      throw new DueqError("invalid_task", message, { field: "formerly" });
    }
    for (const { queue, name } of storedNames) this.#claimants.set(JSON.stringify([queue, name]), task);
    this.#definitions.set(task, definition);
  }

  all(): Definition[] {
    return [...this.#definitions.values()];
  }

  find(task: string): Definition | undefined {
    return this.#definitions.get(task);
  }

  get(task: string): Definition {
    const found = this.find(task);
    if (found) return found;
    throw new DueqError(
      "unknown_task",
      `No task is named ${describeValue(task)}.${suggest(task, this.#definitions.keys())}`,
    );
  }

  /** Where jobs for a name go: to its definition, or to a task that some other process defines. */
  readonly targetOf = (task: string, queue: string | undefined): Target => {
    const known = this.find(task);
    const suggestion = !known && suggest(task, this.#definitions.keys());
    if (suggestion) {
      this.#logger.warn(
        `No task here is named ${describeValue(task)}, so its jobs wait for a worker that has one.${suggestion}`,
      );
    }
    if (!known) {
      queue ??= "default";
      return {
        label: `Task ${describeValue(task)}`,
        queue,
        task,
        seal: this.seals.get(queue),
        settings: {},
        limited: true,
      };
    }
    if (queue === undefined || queue === known.queue) return known;
    const message = `${known.label} is defined on the queue ${describeValue(known.queue)}, not on ${
      describeValue(queue)
    }.`;
    throw new DueqError("invalid_option", message, { field: "queue" });
  };
}
