// The checks of "dueq doctor" that concern the schema itself: its version, and who may use it.
import { describeValue } from "../base/text.ts";
import type { Engine } from "../runtime/engine.ts";
import { findUnexpectedGrantees } from "../store/schema/audit.ts";
import { readSchemaState, REVISION } from "../store/schema/version.ts";
import { ok, problem, type Verdict } from "./verdict.ts";

export async function schema({ store }: Engine): Promise<Verdict> {
  const { version, revision, oldest_revision, indexed } = await readSchemaState(await store.connection(), store.schema);
  const name = `The schema ${describeValue(store.schema)}`;
  const state = `${name} is at version ${version}, revision ${revision}`;
  if (version === 0) return problem(`${name} is not installed.`, 'Check --schema, or run "dueq migrate".');
  if (oldest_revision > REVISION) {
    return problem(
      `${state}, and needs code of revision ${oldest_revision} or later. This is ${REVISION}.`,
      "Upgrade dueq.",
    );
  }
  if (revision < REVISION) return problem(`${state}, and this dueq needs revision ${REVISION}.`, 'Run "dueq migrate".');
  if (indexed) return ok(revision > REVISION ? `${state}, which is newer than this dueq and admits it.` : `${state}.`);
  const remedy = 'Jobs run meanwhile. "dueq migrate" finishes it.';
  return { status: "note", message: `${state}, and its upgrade has indexes left to build.`, remedy };
}

export async function privileges({ store }: Engine): Promise<Verdict | Verdict[]> {
  const { revision } = await readSchemaState(await store.connection(), store.schema);
  if (revision > REVISION) return { status: "note", message: "Only the schema's own release knows its privileges." };
  const grantees = await findUnexpectedGrantees(store);
  if (grantees.length === 0) return ok('No role has more than "dueq grant" gives.');
  return grantees.map(({ role, objects, writes, revoke }) => ({
    // Reading the jobs table, or calling one function, may well have been granted by hand.
    status: writes || role === "public" ? "problem" : "note",
    message: `The role ${describeValue(role)} has privileges that "dueq grant" did not give, on ${some(objects)}.`,
    remedy: `Unless that is meant, run this, and then "dueq grant" if the role needs a kind: ${revoke}`,
  }));
}

function some(names: string[]): string {
  return names.length <= 5 ? names.join(", ") : `${names.slice(0, 5).join(", ")} and ${names.length - 5} more`;
}
