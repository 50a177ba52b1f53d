import type { Store } from "../store.ts";
import { FUNCTIONS, listOf } from "./objects.ts";
import { GRANT_ROWS, PRIVILEGES, ROLES } from "./privileges.ts";

/** A role that holds privileges on dueq's objects beyond those of its kind, if it has one. */
export interface UnexpectedGrantee {
  role: string;
  /** Tables first. */
  objects: string[];
  /** Whether it may change a table. */
  writes: boolean;
  /** Statements that take from it every privilege on those objects. */
  revoke: string;
}

const QUERY = `
with unexpected as (
  select *, case when grantee = 0 then 'public' else pg_get_userbyid(grantee)::text end as role from ${PRIVILEGES} held
  -- Functions that only an earlier revision had keep their grants until they are dropped.
  where (kind <> 'function' or name = any (${listOf(FUNCTIONS)})) and not exists (
    select from ${ROLES} roles join ${GRANT_ROWS} on role_kind = roles.kind
    where roles.grantee = held.grantee and object_kind = held.kind and held.name = any (names)
      and lower(privilege) = any (string_to_array(privileges, ', ')))
), revokes as (
  select role, format('revoke all on %s %s from %s;', kind,
    string_agg(distinct quote_ident(current_schema()) || '.' || name, ', '),
    case when grantee = 0 then role else quote_ident(role) end) as statement
  from unexpected group by role, grantee, kind
)
select coalesce(json_agg(grantees order by role), '[]')::text as value from (
  select role, bool_or(kind = 'table' and privilege <> 'SELECT') as writes,
    array(select name from unexpected own where own.role = unexpected.role group by kind, name order by kind desc, name) as objects,
    (select string_agg(statement, ' ') from revokes where revokes.role = unexpected.role) as revoke
  from unexpected group by role) grantees`;

export async function findUnexpectedGrantees(store: Store): Promise<UnexpectedGrantee[]> {
  return await (await store.connection()).transaction(async (tx) => {
    await tx.query(`set local search_path = ${store.at}, pg_temp`);
    return JSON.parse((await tx.value(QUERY, []))!);
  });
}
