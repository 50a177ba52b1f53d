import { PINNED } from "./header.ts";
import { ofJob, SHARED_COLUMNS, UNDEFINED } from "./job-columns.ts";
import { AWAITS_RUN } from "./unique.ts";

/** Keys are taken in sorted order, so that two groups cannot deadlock on them. */
const INSERT_GROUP =
  `insert into jobs (id, payload, size, key, subject, unique_key, holder, max_delay_ms, request_digest, ${SHARED_COLUMNS})
      select id, nullif(payload, ${UNDEFINED}), pg_column_size(payload), coalesce(own ->> 'key', _job.key), own ->> 'subject',
        unique_key, case when unique_key is not null then _job.enqueued_by end, _job.max_delay_ms, _job.request_digest,
        ${ofJob(SHARED_COLUMNS)}
      from (
        select * from rows from (unnest(_ids), unnest(_keys), jsonb_array_elements(_payloads), jsonb_array_elements(_job_keys))
          as given (id, unique_key, payload, own)
        order by unique_key collate "C", id) sorted`;

const NOT_EXPIRED = "(token is null and expire_at <= _job.enqueued_at) is not true";

function holdsKeyAmong(keys: string): string {
  return `queue = _job.queue and coalesce(task, '') = _task and unique_key = any (${keys}) and holder is not null`;
}

/** The function `insert_unique` for a whole group at once. */
export const uniqueGroups: string = `
-- Stores a group whose unique keys are all free, or, unless _replace, free or held by jobs that stay as they are. Gives the
-- ids as insert_group does. For any other group it changes nothing and gives null: taking some keys here and the rest
-- later would break their order, and so could deadlock.
create or replace function @schema@.insert_many_unique(
  _job @schema@.jobs, _ids bigint[], _payloads jsonb, _job_keys jsonb, _replace boolean
) returns bigint[] ${PINNED} set enable_sort = on as $$
declare
  _task text := coalesce(_job.task, '');
  _keys text[] := array(select own ->> 'unique_key' from jsonb_array_elements(_job_keys) own);
  _inserted bigint[];
  _held text[];
  _holders jsonb;
  _running jsonb;
begin
  perform from jobs where ${holdsKeyAmong("_keys")} limit 1;
  if not found and not exists (select from unnest(_keys) key where key is not null group by key having count(*) > 1) then
    -- ON CONFLICT would cost a fifth more for each row.
    ${INSERT_GROUP};
  elsif _replace then
    return null;
  else
    with inserted as (
      ${INSERT_GROUP}
      on conflict (queue, coalesce(task, ''), unique_key) where holder is not null do nothing
      returning id)
    select coalesce(array_agg(id), '{}') into _inserted from inserted;
    _held := array(
      select unique_key from unnest(_ids, _keys) as given (id, unique_key) where id not in (select unnest(_inserted)));
    select coalesce(jsonb_object_agg(unique_key, id), '{}') into _running
    from jobs where ${holdsKeyAmong("_held")} and not (${AWAITS_RUN}) and ${NOT_EXPIRED};
    -- The same lock as in insert_unique, but without a wait, since higher keys are taken already.
    select _running || coalesce(jsonb_object_agg(unique_key, id), '{}') into _holders from (
      select unique_key, id from jobs where ${holdsKeyAmong("_held")} and ${AWAITS_RUN} and ${NOT_EXPIRED}
      for key share skip locked) waiting;
    _ids := array(
      select case when id in (select unnest(_inserted)) then id else -(_holders -> unique_key)::bigint end
      from unnest(_ids, _keys) as given (id, unique_key));
  end if;
  -- Looking after the insert leaves no gap: an enqueue that took a key under unique_for has committed by now, or waits.
  if array_position(_ids, null) is not null or (
    exists (select from taken_keys where queue = _job.queue and task = _task)
    and exists (select from taken_keys where queue = _job.queue and task = _task and unique_key = any (_keys) and until > _job.enqueued_at)
  ) then
    raise unique_violation;
  end if;
  return _ids;
exception when unique_violation then
  return null;
end $$;
`;
