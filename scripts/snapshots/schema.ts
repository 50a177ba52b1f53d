// The installed schema, read from PostgreSQL's catalog. A digest stands for each function's body, which the rendered SQL
// has in full. A view's query is left out, because each version of PostgreSQL prints it differently.
import type { Dueq } from "../../mod.ts";

export const SCHEMA_FILE = "tests/system/snapshots/schema.txt";
/** The SQL of a new installation, so that a review shows what a change to the source does. */
export const RENDERED_FILE = "tests/system/snapshots/schema.sql";

const OBJECTS = `
select text from (
  select 1 as part, relname::text as name, concat_ws(E'\\n  ',
    concat_ws(' ', case relkind when 'r' then 'table' when 'v' then 'view' else 'sequence' end, relname),
    (select string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod),
        'collate ' || nullif(attcollation, 0)::regcollation, case when attnotnull then 'not null' end,
        'default ' || pg_get_expr(adbin, adrelid)), E'\\n  ' order by attnum)
      from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
      where attrelid = pg_class.oid and attnum > 0 and not attisdropped and relkind <> 'S'),
    (select string_agg(pg_get_constraintdef(oid), E'\\n  ' order by conname) from pg_constraint
      where conrelid = pg_class.oid and contype <> 'n'),
    (select string_agg(pg_get_indexdef(indexrelid, 0, true), E'\\n  ' order by indexrelid::regclass::text collate "C")
      from pg_index where indrelid = pg_class.oid),
    'with ' || array_to_string(reloptions, ', ')) as text
  from pg_class where relnamespace = current_schema()::regnamespace and relkind in ('r', 'v', 'S')
  union all
  select 2, proname, concat_ws(E'\\n  ',
    format('function %s(%s)', proname, pg_get_function_arguments(oid)),
    concat_ws(', ', 'returns ' || pg_get_function_result(oid),
      case provolatile when 'i' then 'immutable' when 's' then 'stable' end, case when proisstrict then 'strict' end,
      case when prosecdef then 'security definer' end,
      case when has_function_privilege('public', oid, 'execute') then 'open to public' end,
      'body ' || left(md5(replace(concat(prosrc, proconfig), current_schema(), 'dueq')), 8)))
  from pg_proc where pronamespace = current_schema()::regnamespace
) objects order by part, name collate "C", text collate "C"`;

/** `schema` is the name of the schema that `dueq` uses, which must need no quotes. */
export function describeSchema(dueq: Dueq, schema: string): Promise<string> {
  return dueq.transaction(async (tx) => {
    await tx.query(`set local search_path = ${schema}`);
    const objects = await tx.query<{ text: string }>(OBJECTS);
    return objects.map(({ text }) => `${text.replaceAll(' collate "default"', "")}\n`).join("\n");
  });
}
