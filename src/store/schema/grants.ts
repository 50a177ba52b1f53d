// Giving a database role the rights of its kind.
import { DueqError, messageOf } from "../../base/errors.ts";
import { identifier, oneOf, refuse } from "../../base/rules.ts";
import { describeValue } from "../../base/text.ts";
import { quoteIdentifier, regclassOf } from "../../db/identifier.ts";
import type { Store } from "../store.ts";
import { GRANTS, ROLE_KINDS } from "./roles.ts";

/** The GRANT statements for one role. They add to what the role has, and may be run again. */
export function grantSql(schema: string, role: string, as: string): string {
  const kind = oneOf(...ROLE_KINDS)(as, "as");
  // PostgreSQL reads this name as everyone, even in quotes.
  if (identifier(role, "role") === "public") refuse("role", "the name of one role", role);
  const [at, to] = [quoteIdentifier(schema), quoteIdentifier(role)];
  const grants = GRANTS[kind].map(([privileges, kind, objects]) =>
    `grant ${privileges} on ${kind}\n  ${objects.map((object) => `${at}.${object}`).join(",\n  ")}\nto ${to};\n`
  );
  // A schema that is newer than this code has objects that only the schema itself can name.
  return `grant usage on schema ${at} to ${to};\n${grants.join("")}select ${at}.reapply_grants();\n`;
}

/** Gives a role that exists the rights of its kind. */
export async function grant(store: Store, role: string, as: string): Promise<void> {
  const statements = grantSql(store.schema, role, as);
  const refused = (cause: string): DueqError =>
    new DueqError("database_error", `Cannot grant to the role ${describeValue(role)}: ${cause}.`);
  const [exists, owner] = await store.json<[boolean, boolean]>(
    `select json_build_array(exists (select from pg_roles where rolname = $1::text), pg_has_role(relowner, 'usage'))
    from pg_class where oid = $2::text::regclass`,
    [role, regclassOf(store.schema, "jobs")],
  );
  if (!exists) throw refused("there is no such role. Make it first, with CREATE ROLE");
  // For anyone else, GRANT only warns that it has done nothing.
  if (!owner) throw refused("connect as the role that installed the schema");
  try {
    await (await store.open()).transaction(async (tx) => {
      // Two transactions that change the privileges of one object at once make one of them fail.
      await tx.query("select pg_advisory_xact_lock(hashtext('dueq.migrate'), hashtext($1))", [store.schema]);
      await tx.query(statements);
    });
  } catch (error) {
    throw refused(messageOf(error));
  }
}
