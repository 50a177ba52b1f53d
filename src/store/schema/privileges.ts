// The SQL that keeps privileges right through an installation and an upgrade. The schema is first in its search_path.
import { PLPGSQL } from "../sql/header.ts";
import { GRANTS, ROLE_KINDS } from "./roles.ts";
import { listOf, OBJECTS } from "./objects.ts";

/** A subquery of each privilege that a role other than the owner holds on one of dueq's objects. PUBLIC is role 0. */
export const PRIVILEGES: string = `(
    select object.*, grantee, privilege_type as privilege
    from ${OBJECTS} object, aclexplode(acl) where grantee <> owner
  )`;

/**
 * A subquery of the roles that have been granted a kind. The privileges themselves are the record, so it follows a
 * renamed role and a revoke. Each kind is known by two privileges that every release has given it.
 */
export const ROLES: string = `(
    select grantee, kind from (
      select grantee, array_agg(privilege || ' ' || name) as held from ${PRIVILEGES} privileges
      where grantee <> 0 group by grantee
    ) roles, lateral (select held @> '{EXECUTE reserve_ids, UPDATE jobs}' as works) worker, lateral (values
      ('worker', works),
      ('producer', not works and held @> '{EXECUTE add_plain, INSERT secrets}'),
      ('monitor', not works and held @> '{EXECUTE sample_size, SELECT pauses}')) kinds (kind, matches)
    where matches
  )`;

/** A subquery of what GRANTS gives each kind. */
export const GRANT_ROWS: string = `(values\n      ${
  ROLE_KINDS.flatMap((role) =>
    GRANTS[role].map(([privileges, kind, names]) => `('${role}', '${privileges}', '${kind}', ${listOf(names)})`)
  ).join(",\n      ")
}\n    ) grants (role_kind, privileges, object_kind, names)`;

/** A subquery of the roles to which ALTER DEFAULT PRIVILEGES opens whatever the current role creates in the schema. */
const DEFAULT_GRANTEES = `(
    select grantee from pg_default_acl, aclexplode(defaclacl)
    where pg_get_userbyid(defaclrole) = current_user
      and defaclnamespace in (0, (select oid from pg_namespace where nspname = current_schema()))
  )`;

/** Runs each of `_statements`. Citus names an argument's type to its nodes in full only if it is not in the search_path. */
const EXECUTE_STATEMENTS = `set local search_path = pg_catalog, pg_temp;
  for _i in 1 .. cardinality(_statements) loop
    execute _statements[_i];
  end loop;
  set local search_path = @schema@, pg_temp;`;

export const reapplyGrants: string = `
-- Gives each role that has a kind, or each of _roles as { grantee, kind }, all that its kind needs in this revision.
create or replace function @schema@.reapply_grants(_roles jsonb default null) returns void ${PLPGSQL} as $$
declare
  _statements text[] := array(
    select format('grant %s on %s %s to %I', privileges, object_kind, string_agg(identity, ', '), pg_get_userbyid(grantee))
    from jsonb_to_recordset(coalesce(_roles, (select jsonb_agg(roles) from ${ROLES} roles))) roles (grantee oid, kind text)
    join ${GRANT_ROWS} on role_kind = roles.kind
    join ${OBJECTS} object on object.kind = object_kind and name = any (names)
    group by grantee, privileges, object_kind);
begin
  ${EXECUTE_STATEMENTS}
end $$;
`;

/** Before objects are created: notes which are there, and which roles have a kind, in settings of the transaction. */
export const notePrivileges: string = `
do $$
begin
  perform set_config('dueq.objects_before', array(select oid from ${OBJECTS} object)::text, true);
  perform set_config('dueq.roles_before', (select coalesce(jsonb_agg(roles), '[]') from ${ROLES} roles)::text, true);
end $$;
`;

/** After objects are created: takes back what PostgreSQL and default privileges gave away with them. */
export const closeNewObjects: string = `
do $$
declare
  _statements text[] := array(
    with created as (
      select * from ${OBJECTS} object where oid <> all (current_setting('dueq.objects_before')::oid[])
    ), grantees as (
      select kind, identity, 'public' as role from created
      union
      select kind, identity, quote_ident(pg_get_userbyid(grantee)) from created, aclexplode(acl) where grantee not in (0, owner)
    )
    select format('revoke all on %s %s from %s', kind, string_agg(identity, ', '), role) from grantees group by kind, role);
begin
  ${EXECUTE_STATEMENTS}
end $$;
`;

/**
 * Revision 1 left default privileges in place. This takes them from roles such as Supabase's "anon". It spares a role
 * that a login inherits, because the running application may connect as that; "dueq doctor" lists those.
 */
export const closeRevisionOne: string = `
do $$
declare
  _role oid;
  _statements text[] := '{}';
begin
  if exists (select from migrations where revision is not null) then
    return;
  end if;
  for _role in
    select distinct grantee from ${DEFAULT_GRANTEES} defaults
    where grantee <> 0 and pg_get_userbyid(grantee) <> current_user and not exists (
      select from pg_roles
      where rolcanlogin and not rolsuper and rolname <> current_user and pg_has_role(oid, nullif(grantee, 0), 'usage'))
  loop
    -- No kind may run on_change, so a role that can only looks like a worker because it was given everything.
    if has_function_privilege(_role, 'on_change()', 'execute') then
      perform set_config('dueq.roles_before', jsonb_path_query_array(current_setting('dueq.roles_before')::jsonb,
        '$[*] ? (@.grantee != $role)', jsonb_build_object('role', _role))::text, true);
    end if;
    _statements := _statements || array(
      select format('revoke all on %s %s from %I', kind, string_agg(identity, ', '), pg_get_userbyid(_role))
      from ${OBJECTS} object group by kind);
  end loop;
  ${EXECUTE_STATEMENTS}
end $$;
`;

export const restoreGrants: string = `
do $$
begin
  perform reapply_grants(current_setting('dueq.roles_before')::jsonb);
end $$;
`;
