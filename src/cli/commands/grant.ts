import { grant as grantRole, grantSql } from "../../store/schema/grants.ts";
import { ROLE_KINDS } from "../../store/schema/roles.ts";
import { describeValue } from "../../base/text.ts";
import { type Command, command } from "../command.ts";
import { toggle, usageError, word } from "../flags.ts";

export const grant: Command = command({
  about: "Give a database role just the rights that it needs",
  flags: {
    role: word("NAME", "A role that exists"),
    as: word("KIND", `One of ${ROLE_KINDS.join(", ")}`),
    print: toggle("Print the SQL, and connect to nothing"),
  },
  async run({ options: { role, as, print }, open, answer }): Promise<void> {
    if (!role || !as) throw usageError(`Give both --role NAME and --as ${ROLE_KINDS.join("|")}.`);
    const { store } = (await open("settings")).engine;
    const sql = grantSql(store.schema, role, as);
    if (!print) await grantRole(store, role, as);
    await answer({ role, as, sql }, print ? sql.trimEnd() : `The role ${describeValue(role)} is now a ${as}.`);
  },
});
