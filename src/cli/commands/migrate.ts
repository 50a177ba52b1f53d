import { integer } from "../../base/rules.ts";
import { describeValue } from "../../base/text.ts";
import { distributionSql, inOwnTransaction, migrationSql } from "../../store/schema/scripts.ts";
import { readSchemaState, SCHEMA_VERSION } from "../../store/schema/version.ts";
import { type Command, command } from "../command.ts";
import { number, toggle, usageError } from "../flags.ts";

export const migrate: Command = command({
  about: "Install or upgrade the schema",
  flags: {
    print: toggle("Print the SQL of a new installation, to run in one transaction, and connect to nothing"),
    from: number("With --print: the SQL that upgrades a schema from this version"),
    distribute: toggle("Also spread the jobs over a Citus cluster"),
  },
  async run({ options: { print, from, distribute }, open, answer }): Promise<void> {
    if (from !== undefined && !print) throw usageError("--from goes with --print. Without it, dueq reads the version.");
    const { dueq, engine: { store } } = await open("settings");
    const { schema } = store;
    if (print) {
      const start = integer(0, SCHEMA_VERSION)(from ?? 0, "--from");
      const distribution = start > 0 ? inOwnTransaction(distributionSql(schema)) : distributionSql(schema);
      const sql = migrationSql(schema, start) + (distribute ? distribution : "");
      return await answer({ schema, version: SCHEMA_VERSION, sql }, sql.trimEnd());
    }
    await dueq.migrate({ distribute });
    const { version } = await readSchemaState(await store.connection(), schema);
    const text = `The schema ${describeValue(schema)} is at version ${version}${
      distribute ? ", and distributed" : ""
    }.`;
    await answer({ schema, version }, text);
  },
});
