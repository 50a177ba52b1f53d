import postgres from "postgres";
import { describeSchema } from "../../../scripts/snapshots/schema.ts";
import { citus, type Fixture, url } from "../../support/harness.ts";

export const keys = [btoa("u".repeat(32))];

/** A schema that nothing has installed yet, with ways to reach it that do not migrate it. */
export function untouched({ schema: base, defer }: Fixture, suffix = "up") {
  const schema = `${base}_${suffix}`;
  const session = postgres(url, { max: 3, onnotice: () => {} });
  const sql = async (text) => [...await session.unsafe(text.replace(/(?<![\w'"$])dueq\./g, `${schema}.`))];
  const roles = [];
  defer(async () => {
    await sql(`drop schema if exists ${schema} cascade`);
    for (const role of roles) await sql(`drop owned by ${role} cascade; drop role ${role}`);
    await session.end();
  });
  const logs = [];
  const log = (message) => void logs.push(message);
  const open = ({ Dueq }, options = {}) => {
    const dueq = new Dueq({ url, schema, keys, logger: { debug() {}, info() {}, warn: log, error: log }, ...options });
    defer(() => dueq.close());
    return dueq;
  };
  return {
    schema,
    session,
    sql,
    logs,
    open,
    /** Installs the schema as `release` does, and distributes it in the Citus pass. */
    install: async (release, options = {}) => {
      const dueq = open(release, options);
      await dueq.migrate({ distribute: citus });
      return dueq;
    },
    role: async (attributes = "login") => {
      const name = `r_${crypto.randomUUID().slice(0, 8)}`;
      await sql(`create role ${name} ${attributes}`);
      roles.push(name);
      return { name, url: Object.assign(new URL(url), { username: name }).href };
    },
  };
}

/** What the catalog says of each object, as a list. */
export async function objectsOf(dueq, schema) {
  return (await describeSchema(dueq, schema)).trim().split("\n\n");
}
