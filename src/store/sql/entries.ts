import { MAX_NESTING, MAX_SENT_BYTES, MAX_SENT_TOTAL_BYTES, MAX_SENT_VALUES } from "../../base/limits.ts";
import { DEFINER, PINNED, PLPGSQL } from "./header.ts";

/** A job's entries: what its handler did and saw, and the values that were sent to it. */
export const entries: string = `
-- Stores the entries of many jobs of one queue in one commit. Each is { id, token, position, content }, perhaps with the
-- "child_id" whose outcome it records, "children" to insert, or a job to "start". Gives { held, locked, started }. The
-- first two have tokens by job id: of the jobs whose entries are stored, and of those to be tried again. "started" has
-- the started jobs by "id position". It waits for no job's lock, so one job cannot hold up the others. Repeating an
-- entry changes nothing.
create or replace function @schema@.append_entries(_queue text, _ids bigint[], _tokens bigint[], _entries jsonb, _makes_jobs boolean)
returns jsonb ${PINNED} as $$
declare
  _now timestamptz := clock();
  _held jsonb;
  _count integer;
  _unmarked bigint[];
  _locked jsonb;
  _new text[];
  _entry record;
  _subject text;
  _child bigint;
  _started jsonb := '{}';
begin
  select jsonb_object_agg(id, token), count(*), array_agg(id) filter (where unmarked) into _held, _count, _unmarked from (
    select id, token, steps is null as unmarked from jobs
    where queue = _queue and id = any (_ids) and token = any (_tokens) for update skip locked) held;
  if _count < cardinality(_ids) then
    select jsonb_object_agg(id, token) into _locked from jobs where queue = _queue and id = any (_ids) and token = any (_tokens);
  end if;
  if _unmarked is not null then
    update jobs set steps = '[]' where queue = _queue and id = any (_unmarked);
  end if;
  with inserted as (
    insert into entries (job_id, queue, kind, position, stored_at, child_id, content)
    select id, _queue, 'step', position, _now, child_id, content
    from jsonb_to_recordset(_entries) as given (id bigint, token bigint, position integer, child_id bigint, content text)
    where (_held -> id::text)::bigint = token
    on conflict do nothing returning job_id, position)
  select array_agg(job_id || ' ' || position) into _new from inserted where _makes_jobs;

  if _makes_jobs then
    for _entry in
      select *, id || ' ' || position as name
      from jsonb_to_recordset(_entries) as given (id bigint, token bigint, position integer, children jsonb, start jsonb)
      where (_held -> id::text)::bigint = token and coalesce(children, start) is not null
    loop
      if _entry.name = any (_new) then
        select subject into _subject from jobs where queue = _queue and id = _entry.id;
        if _entry.start is null then
          perform insert_children(_entry.id, _subject, _entry.children);
          continue;
        end if;
        _child := (insert_group(with_subject(_entry.start, _subject), null, null))[1];
        perform signal('ready', _entry.start ->> 'queue');
        update entries set child_id = _child
        where job_id = _entry.id and queue = _queue and kind = 'step' and position = _entry.position;
      else
        select child_id into _child from entries
        where job_id = _entry.id and queue = _queue and kind = 'step' and position = _entry.position;
      end if;
      _started := _started || jsonb_build_object(_entry.name, _child);
    end loop;
  end if;
  return jsonb_build_object('held', _held, 'locked', _locked, 'started', _started);
end $$;

-- Gives { now, entries, children }: a job's entries from these positions on, and the rows of these children. Times are
-- milliseconds since 1970. A child's result is left out if it is large, so that the answer for a wide fan-out is never huge.
create or replace function @schema@.read_entries(_queue text, _id bigint, _from_step integer, _from_sent integer, _children bigint[])
returns json ${PINNED} as $$
declare
  _now timestamptz := clock();
  _entries json;
  _rows json;
begin
  select json_agg(json_build_object('kind', kind, 'position', position, 'child_id', child_id, 'content', content,
    'stored_at', floor(extract(epoch from stored_at) * 1000)))
  into _entries from (
    (select * from entries where job_id = _id and queue = _queue and kind = 'step' and position >= _from_step order by position)
    union all
    (select * from entries where job_id = _id and queue = _queue and kind = 'sent' and position >= _from_sent order by position)
  ) both_kinds;
  if _children <> '{}' then
    select json_agg(jsonb_build_object(
      'id', id, 'queue', queue, 'task', task, 'state', state, 'key_id', key_id, 'finished_at', finished_at,
      'heavy', pg_column_size(result) > 1500, 'result', case when pg_column_size(result) <= 1500 then result end,
      'errors', case when state = 'failed' then jsonb_build_array(errors -> -1) end
    ) - case when result is null then 'result' else '' end)
    into _rows from jobs where id = any (_children);
  end if;
  return json_build_object(
    'now', floor(extract(epoch from _now) * 1000), 'entries', coalesce(_entries, '[]'), 'children', coalesce(_rows, '[]'));
end $$;

-- Keeps a value for a job, and resumes the job if it waits for one. _content is the JSON of { topic, value }, sealed by
-- _key_id. Gives "stored" or "ended"; or, without _content or if that is not the job's key, how the job is sealed.
create or replace function @schema@.store_sent_value(_id bigint, _content text, _unique_key text, _key_id text)
returns jsonb ${DEFINER} as $$
declare
  _job jobs := lock_job(_id);
  _count integer := coalesce(_job.sent_count, 0);
  _bytes bigint := coalesce(_job.sent_bytes, 0) + octet_length(_content);
begin
  if _job.id is null or _job.finished_at is not null then
    return '"ended"';
  elsif _content is null or _job.key_id is distinct from _key_id then
    return jsonb_build_object('queue', _job.queue, 'task', _job.task, 'key_id', _job.key_id,
      'signed', _job.key_id is not null and _job.payload ->> '$dueq' = 'signed');
  end if;
  perform require(_job.task is not null, format('Job %s is a plain message, which cannot receive values.', _id));
  perform require(length(_unique_key) between 1 and 255, 'unique_key must be 1 to 255 characters.');
  if _unique_key is not null and exists (
    select from entries where job_id = _id and queue = _job.queue and kind = 'sent' and unique_key = _unique_key
  ) then
    return '"stored"';
  end if;
  if _count >= ${MAX_SENT_VALUES} or _bytes > ${MAX_SENT_TOTAL_BYTES} then
    raise program_limit_exceeded using message = format(
      'Job %s has been sent all that a job takes: ${MAX_SENT_VALUES} values, or ${MAX_SENT_TOTAL_BYTES} bytes as stored', _id);
  end if;
  insert into entries (job_id, queue, kind, position, stored_at, unique_key, content)
  values (_id, _job.queue, 'sent', _count, clock(), _unique_key, _content);
  -- A suspension compares this count with the one that its run saw, so a value that races it is not missed.
  update jobs set sent_count = _count + 1, sent_bytes = _bytes, steps = coalesce(steps, '[]')
  where queue = _job.queue and id = _id;
  if _job.waits_for is not null and _job.waiting ? 'sent_count' then
    perform resume_job(_job.queue, _id);
  end if;
  return '"stored"';
end $$;

create or replace function @schema@.send(id bigint, topic text, payload jsonb default null, unique_key text default null)
returns boolean ${DEFINER} as $$
declare
  _status jsonb;
begin
  perform require(id is not null, 'id must be the id of a job, got null.');
  perform require(coalesce(length(topic) between 1 and 255, false), 'topic must be 1 to 255 characters.');
  perform require(octet_length(payload::text) <= ${MAX_SENT_BYTES},
    'The payload is larger than the limit of ${MAX_SENT_BYTES} bytes for a sent value.');
  perform require(not payload @? 'strict $.**{${
  MAX_NESTING + 1
}}', 'The payload is nested more than ${MAX_NESTING} deep.');
  _status := store_sent_value(
    id, jsonb_build_object('topic', topic, 'value', coalesce(payload, '{"$dueq": "undefined"}'))::text, unique_key, null);
  perform require(jsonb_typeof(_status) = 'string', format('Job %s is sealed, and SQL has no key to seal a value for it.', id));
  return _status = '"stored"';
end $$;

-- Resumes a job whose handler went on by itself after the run with _token had been suspended, and so was not waiting
-- for what the job waits for. The next run holds out for _patience milliseconds. Gives false until the suspension is recorded.
create or replace function @schema@.undo_suspension(_queue text, _id bigint, _token bigint, _patience integer)
returns boolean ${PLPGSQL} as $$
declare
  _job record;
begin
  select token, waits_for, waiting into _job from jobs where queue = _queue and id = _id for update;
  if _job.waits_for is not null and (_job.waiting -> 'token')::bigint = _token then
    update jobs set waiting = jsonb_build_object('patience', _patience) where queue = _queue and id = _id;
    perform resume_job(_queue, _id);
  end if;
  return _job.token is distinct from _token;
end $$;
`;
