import { PINNED } from "./header.ts";
import { ofJob, SHARED_COLUMNS, UNDEFINED } from "./job-columns.ts";
import { AWAITS_RUN } from "./unique.ts";

/** Keys are taken in sorted order, so that two groups cannot deadlock on them. */
const INSERT_GROUP =
  `insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, request_digest, ${SHARED_COLUMNS})
      select id, nullif(payload, ${UNDEFINED}), pg_column_size(payload), coalesce(own ->> 'key', _job.key), own ->> 'subject',
        unique_key, case when unique_key is not null then _job.enqueued_by end, _job.max_delay_ms, _job.request_digest,
        ${ofJob(SHARED_COLUMNS)}
      from rows from (unnest(_ids), unnest(_keys), jsonb_array_elements(_payloads), jsonb_array_elements(_job_keys))
        as given (id, unique_key, payload, own)
      order by unique_key collate "C", id`;

function holdsKeyAmong(keys: string): string {
  return `queue = _job.queue and coalesce(task, '') = _task and unique_key = any (${keys}) and holder is not null`;
}

/** The function `insert_unique` for a whole group at once. */
export const uniqueGroups: string = `
-- Inserts those jobs of a group whose unique keys are free, and finds the waiting holders of the others' keys. Gives the
-- ids as insert_group does, and the positions of the jobs that are left for insert_unique, in the order of their keys.
create or replace function @schema@.insert_many_unique(
  _job @schema@.jobs, inout _ids bigint[], _payloads jsonb, _job_keys jsonb, _replace boolean, out _positions integer[]
) ${PINNED} set enable_sort = on as $$
declare
  _task text := coalesce(_job.task, '');
  _keys text[];
  _inserted bigint[];
  _taken text[];
  _undone bigint[];
  _holders jsonb;
  _position integer;
begin
  _keys := array(select own ->> 'unique_key' from jsonb_array_elements(_job_keys) own);
  perform from jobs where ${holdsKeyAmong("_keys")} limit 1;
  if not found then
    -- ON CONFLICT costs a fifth more for each row, so it is left for when a key is known to be held.
    begin
      ${INSERT_GROUP};
      _inserted := _ids;
    exception when unique_violation then
      null;
    end;
  end if;
  if _inserted is null then
    with inserted as (
      ${INSERT_GROUP}
      on conflict (queue, coalesce(task, ''), unique_key) where holder is not null do nothing
      returning id)
    select coalesce(array_agg(id), '{}') into _inserted from inserted;
  end if;

  -- Looking after the insert leaves no gap: an enqueue that took a key under unique_for has committed by now, or waits.
  perform from taken_keys where queue = _job.queue and task = _task order by unique_key limit 1;
  if found then
    _taken := array(
      select unique_key from taken_keys
      where queue = _job.queue and task = _task and unique_key = any (_keys) and until > _job.enqueued_at);
    _undone := array(
      select id from unnest(_ids, _keys) as given (id, unique_key) where unique_key = any (_taken) intersect select unnest(_inserted));
    delete from jobs where queue = _job.queue and id = any (_undone);
    _inserted := array(select unnest(_inserted) except select unnest(_undone));
  end if;
  _positions := '{}';
  if cardinality(_inserted) = cardinality(_ids) then
    return;
  end if;

  select array_agg(n order by unique_key collate "C", n), array_agg(unique_key) into _positions, _taken
  from unnest(_ids, _keys) with ordinality as given (id, unique_key, n) where id not in (select unnest(_inserted));
  if _replace then
    return;
  end if;
  -- The same lock as in insert_unique.
  select jsonb_object_agg(unique_key, id) into _holders from (
    select unique_key, id from jobs
    where ${holdsKeyAmong("_taken")}
      and ${AWAITS_RUN} and (expire_at <= _job.enqueued_at) is not true
    for key share) waiting;
  foreach _position in array _positions loop
    _ids[_position] := coalesce(-(_holders -> _keys[_position])::bigint, _ids[_position]);
  end loop;
  _positions := array(select n from unnest(_positions) n where _ids[n] > 0);
end $$;
`;
