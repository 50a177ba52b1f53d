// The built-in task that runs scheduled SQL.
import type { Tx } from "../db/database.ts";
import { SQL_TASK } from "../schedules/schedules.ts";
import { findCommand, runCommand } from "../store/queries/schedules.ts";
import { define, type Definition } from "../tasks/definition.ts";
import { PermanentError } from "../base/errors.ts";
import { describeValue } from "../base/text.ts";
import type { Engine } from "./engine.ts";

/** The job only names its schedule. The command is read from the schedules table, which only the owner can write. */
export function sqlTask(engine: Engine): Definition {
  const run = async (name: unknown, tx: Tx): Promise<void> => {
    const command = typeof name === "string" && await findCommand(engine.store, name, tx);
    if (!command) throw new PermanentError(`There is no scheduled SQL named ${describeValue(name)}.`);
    await runCommand(engine.store, command, tx);
  };
  const options = { name: SQL_TASK, transactional: true };
  return define({ core: engine, queue: SQL_TASK }, options, (input, { tx }) => run(Object(input).schedule, tx));
}
