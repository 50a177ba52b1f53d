import { CONTRADICTIONS, JOB_OPTIONS } from "../../base/job-options.ts";
import { MAX_DURATION_MS, MAX_META_BYTES } from "../../base/limits.ts";
import { CALLER, notification } from "./basics.ts";
import { cron } from "./cron.ts";
import { DEFINER, ON_HYPERDRIVE, PLPGSQL } from "./header.ts";
import { ids, NEXT_ID } from "./ids.ts";
import { INSERT_JOB, ofJob, SHARED_COLUMNS, UNDEFINED } from "./job-columns.ts";
import { WITHOUT_CITUS } from "./locks.ts";
import { unique } from "./unique.ts";
import { uniqueGroups } from "./unique-groups.ts";

/** JSON's escapes make text up to six times as long, and encryption a third longer again. */
const MAX_STORED_META_BYTES = 9 * MAX_META_BYTES;

/** How jobs are checked and inserted, whoever the producer is. */
export const enqueue: string = `${ids}${unique}${uniqueGroups}${cron}
-- Why a job may not be stored, or null. No producer can get past this, so no stored job can make a claim fail.
create or replace function @schema@.validation_error(_job @schema@.jobs, _job_keys jsonb) returns text immutable ${PLPGSQL} as $$
declare
  _longest integer := length(_job.key);
  _bytes integer := coalesce(octet_length(_job.key), 0);
begin
  -- Nearly always each job's keys together are within the limit of one, which is quicker to see.
  if _job_keys is not null and exists (select from jsonb_array_elements(_job_keys) own where pg_column_size(own) > 255) then
    select greatest(_longest, max(length(part))), greatest(_bytes, max(octet_length(part))) into _longest, _bytes
    from jsonb_array_elements(_job_keys) own, jsonb_each_text(own) as parts (name, part);
  end if;
  return case
    when coalesce(length(_job.queue), 0) not between 1 and 255 then 'queue must be 1 to 255 characters.'
    when length(_job.task) not between 1 and 255 then 'task must be 1 to 255 characters.'
    when length(_job.topic) > 255 then 'topic must be at most 255 characters.'
    when _longest > 255 then 'key, unique_key and subject must be at most 255 characters.'
    when octet_length(_job.queue) + coalesce(octet_length(_job.task), 0) + _bytes > 2400
      then 'queue, task and key must together be at most 2400 bytes, to fit an index entry.'
    when length(_job.key_id) > 255 or length(_job.trace) > 1024 then 'key_id or trace is too long.'
    when _job.priority < -2147483647 then 'priority must be at least -2147483647.'
    when _job.max_retries < 0 then 'max_retries must be 0 or more.'
    when _job.max_stalls < 1 then 'max_stalls must be 1 or more.'
    when least(_job.timeout, _job.keep, _job.keep_failed) < '0'
      or greatest(_job.timeout, _job.keep, _job.keep_failed) > '36525 days'
      then 'timeout, keep and keep_failed must be from zero to 36525 days.'
    when not is_retry_policy(_job.retry_in) then 'retry_in must be a duration, a list of them, or { base, factor, max, jitter }.'
  end;
end $$;

create or replace function @schema@.is_retry_policy(_policy jsonb) returns boolean immutable strict ${PLPGSQL} as $$
declare
  _waits jsonb := case jsonb_typeof(_policy)
    when 'array' then _policy
    when 'object' then jsonb_build_array(_policy -> 'base', coalesce(_policy -> 'max', '0'))
    else jsonb_build_array(_policy) end;
begin
  return _waits <> '[]' and not _waits @? 'strict $[*] ? (@.type() != "number" || @ < 0 || @ > 3155760000000)'
    and (jsonb_typeof(_policy) <> 'object' or (
      _policy - '{base,factor,max,jitter}'::text[] = '{}'
      and coalesce(_policy -> 'factor', '3') between '1' and '1000'
      and jsonb_typeof(coalesce(_policy -> 'jitter', 'true')) = 'boolean'));
end $$;

-- A group is jobs that share their options: { queue, task, …options, payloads, marks? }, where "marks" lists each job's
-- own keys: { key, unique_key, subject }. Gives the ids in order, negative for duplicates. With _terms, the group is one job,
-- which is stored as claimed under them.
create or replace function @schema@.insert_group(_group jsonb, _parent bigint, _ids bigint[], _terms jsonb default null)
returns bigint[] ${PLPGSQL} as $$
declare
  _undefined constant jsonb := ${UNDEFINED};
  _payloads jsonb := _group -> 'payloads';
  _job_keys jsonb := _group -> 'marks';
  _job jobs;
  _problem text;
  _i integer;
  _stored bigint[];
begin
  _job.queue := _group ->> 'queue';
  _job.task := _group ->> 'task';
  _job.topic := _group ->> 'topic';
  _job.key := _group ->> 'key';
  _job.key_id := _group ->> 'key_id';
  _job.trace := _group ->> 'trace';
  _job.parent_id := _parent;
  _job.priority := coalesce((_group -> 'priority')::integer, ${JOB_OPTIONS.priority.default});
  _job.max_retries := _group -> 'max_retries';
  _job.max_stalls := _group -> 'max_stalls';
  _job.retry_in := _group -> 'retry_in';
  _job.timeout := ms_to_interval(_group -> 'timeout');
  _job.keep := ms_to_interval(_group -> 'keep');
  _job.keep_failed := ms_to_interval(_group -> 'keep_failed');
  _job.enqueued_at := clock();
  _job.enqueued_by := ${CALLER};
  _job.validated := coalesce(_group -> 'validated' = 'true', false);
  _job.schedule_at := to_timestamptz(_group -> 'schedule_at', _job.enqueued_at);
  _job.expected_at := to_timestamptz(_group -> 'expected_at', _job.enqueued_at);
  _job.tick := _group ->> 'tick';
  if _group ?| '{expire_at,max_delay,unique_for,meta}' then
    _job.expire_at := to_timestamptz(_group -> 'expire_at', _job.enqueued_at);
    _job.max_delay_ms := _group -> 'max_delay';
    _job.unique_for_ms := _group -> 'unique_for';
    _job.meta := nullif(_group -> 'meta', '{}');
    if least(_job.max_delay_ms, _job.unique_for_ms) < 0 or greatest(_job.max_delay_ms, _job.unique_for_ms) > ${MAX_DURATION_MS} then
      perform require(false, 'max_delay and unique_for must be from zero to 36525 days.');
    elsif jsonb_typeof(_job.meta) <> 'object' or octet_length(_job.meta::text) > ${MAX_STORED_META_BYTES} then
      perform require(false, 'meta must be a small object.');
    elsif _job.schedule_at > _job.enqueued_at + _job.max_delay_ms * interval '1 millisecond' then
      _job.schedule_at := _job.enqueued_at + _job.max_delay_ms * interval '1 millisecond';
    end if;
  end if;
  _job.wake_at := case when _job.schedule_at > _job.enqueued_at then _job.schedule_at end;
  _job.state := case when _job.wake_at is null then 'ready' else 'scheduled' end;
  _job.attempt := 0;
  _job.retries := 0;
  _job.stalls := 0;
  if _terms is not null then
    _job.state := 'running';
    _job.attempt := 1;
    _job.token := _terms -> 'token';
    _job.worker := _terms ->> 'worker';
    _job.started_at := _job.enqueued_at;
    _job.wake_at := _job.enqueued_at + (_terms -> 'lease')::float8 * interval '1 millisecond';
  end if;
  _problem := validation_error(_job, _job_keys);
  if _problem is not null then
    perform require(false, _problem);
  end if;

  _ids := coalesce(_ids, reserve_ids(jsonb_array_length(_payloads)));
  if jsonb_array_length(_payloads) > 1 and not coalesce(_job_keys @? '$[*].unique_key', false) then
    insert into jobs (id, payload, size, key, subject, ${SHARED_COLUMNS})
    select _ids[n], nullif(payload, _undefined), pg_column_size(payload),
      coalesce(_job_keys -> (n::integer - 1) ->> 'key', _job.key), _job_keys -> (n::integer - 1) ->> 'subject',
      ${ofJob(SHARED_COLUMNS)}
    from jsonb_array_elements(_payloads) with ordinality as given (payload, n);
    return _ids;
  end if;

  -- That function takes its work back in a subtransaction, which on Citus does not catch the error of a shard.
  if cardinality(_ids) > 1 and _job.unique_for_ms is null and not _group ? 'idempotent' and ${WITHOUT_CITUS} then
    _job.request_digest := left(_group ->> 'request_digest', 255);
    _stored := insert_many_unique(_job, _ids, _payloads, _job_keys, coalesce(_group ->> 'on_duplicate' = 'replace', false));
    if _stored is not null then
      return _stored;
    end if;
  end if;

  -- Keys are taken in sorted order, so that two groups cannot deadlock on them.
  foreach _i in array case when _job_keys is null then array_fill(1, array[cardinality(_ids)]) else unique_key_order(_job_keys) end loop
    _job.id := _ids[_i];
    _job.payload := nullif(_payloads -> (_i - 1), _undefined);
    _job.size := pg_column_size(_payloads -> (_i - 1));
    _job.key := coalesce(_job_keys -> (_i - 1) ->> 'key', _group ->> 'key');
    _job.subject := _job_keys -> (_i - 1) ->> 'subject';
    _job.unique_key := _job_keys -> (_i - 1) ->> 'unique_key';
    if _job.unique_key is null then
      ${INSERT_JOB};
    else
      _job.request_digest := left(_group ->> 'request_digest', 255);
      _ids[_i] := insert_unique(_job, coalesce(_group ->> 'on_duplicate' = 'replace', false), (_group -> 'priority')::integer);
      if _ids[_i] > 0 and _group ? 'idempotent' then
        _job.id := _ids[_i];
        _ids[_i] := reuse_finished_job(_job);
      end if;
    end if;
  end loop;
  return _ids;
end $$;

-- A number such as 1e100000 is small when stored and huge when printed, so a few could make a whole claim too large to
-- send. JavaScript writes none, and so only other roles than the owner pay for this check.
create or replace function @schema@.is_printable(_json jsonb) returns boolean immutable ${PLPGSQL} as $$
begin
  return octet_length(_json::text) <= 50 * pg_column_size(_json)::bigint + 1024;
end $$;

create or replace function @schema@.require_printable(_json jsonb) returns void ${PLPGSQL} as $$
begin
  perform require(is_printable(_json), 'The payload holds numbers that are too large.');
end $$;

-- Not a part of insert_group: a trigger or a step must not fail because time has passed since its options were checked.
create or replace function @schema@.check_expiry(_options jsonb) returns void ${PLPGSQL} as $$
declare
  _now timestamptz := clock();
begin
  perform require(to_timestamptz(_options -> 'expire_at', _now) > to_timestamptz(_options -> 'schedule_at', _now),
    '${CONTRADICTIONS.expire_at}');
end $$;

-- What every producer calls, directly or through enqueue and put. Gives the ids of all groups as one list.
create or replace function @schema@.add(_groups jsonb, _notify boolean default true) returns bigint[] ${DEFINER} as $$
declare
  _group jsonb;
  _ids bigint[] := '{}';
begin
  if session_user <> current_user then
    perform require_printable(_groups);
  end if;
  for _i in 0 .. jsonb_array_length(_groups) - 1 loop
    _group := _groups -> _i;
    if _group ->> 'task' = 'dueq.sql' then
      perform require(false, 'The task name "dueq.sql" is reserved for scheduled SQL.');
    elsif _group ? 'expire_at' then
      perform check_expiry(_group);
    end if;
    _ids := _ids || insert_group(_group, null, null);
    if _notify then
      perform signal('ready', _group ->> 'queue');
    end if;
  end loop;
  return _ids;
end $$;

-- The commonest call, one job of a task with no options, at half the cost of add. Names that may be invalid go to add, which says why.
create or replace function @schema@.add_plain(
  _queue text, _task text, _payload jsonb, _notify boolean, _validated boolean default false
) returns bigint ${DEFINER} as $$
declare
  _id bigint;
  _remembered text;
  _now timestamptz := clock();
  _role text := ${CALLER};
begin
  if (octet_length(_queue) between 1 and 255 and octet_length(_task) between 1 and 255 and _task <> 'dueq.sql') is not true then
    return (add(jsonb_build_array(jsonb_build_object(
      'queue', _queue, 'task', _task, 'validated', _validated, 'payloads', jsonb_build_array(_payload))), _notify))[1];
  end if;
  if session_user <> current_user then
    perform require_printable(_payload);
  end if;
  ${NEXT_ID}
  insert into jobs (id, enqueued_at, enqueued_by, validated, priority, size, state, queue, task, payload)
  values (_id, _now, _role, _validated, ${JOB_OPTIONS.priority.default}, pg_column_size(_payload), 'ready', _queue, _task, nullif(_payload, ${UNDEFINED}));
  if _notify and not ${ON_HYPERDRIVE} then
    perform ${notification("'ready'", "_queue")};
  end if;
  return _id;
end $$;
`;
