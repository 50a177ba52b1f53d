import { MAX_NESTING, MAX_SENT_BYTES, MAX_SENT_TOTAL_BYTES, MAX_SENT_VALUES } from "../../base/limits.ts";
import { DEFINER, PINNED, PLPGSQL } from "./header.ts";

/** A job's entries: what its handler did and saw, and the values that were sent to it. */
export const entries: string = `
-- Stores the entries of many jobs in one commit. Each write is { queue, id, token, entries }, and each entry is
-- { position, content }, perhaps with the "child_id" whose outcome it records, "children" to insert, or a job to "start".
-- Gives for each write "lost" if the token no longer holds the job, "locked" to be tried again, or else the child_id of
-- each entry. It waits for no job's lock, so one job cannot hold up the others. Repeating a write changes nothing.
create or replace function @schema@.append_entries(_writes jsonb) returns jsonb ${PINNED} as $$
declare
  _write jsonb;
  _entry jsonb;
  _queue text;
  _id bigint;
  _token bigint;
  _job record;
  _position integer;
  _content text;
  _child bigint;
  _children bigint[];
  _now timestamptz := clock();
  _answers jsonb[] := '{}';
begin
  for _write in select jsonb_array_elements(_writes) loop
    _queue := _write ->> 'queue';
    _id := _write ->> 'id';
    _token := _write -> 'token';
    select steps is null as unmarked, subject into _job
    from jobs where queue = _queue and id = _id and token = _token for update skip locked;
    if not found then
      perform from jobs where queue = _queue and id = _id and token = _token;
      _answers := _answers || to_jsonb(case when found then 'locked' else 'lost' end);
      continue;
    end if;
    if _job.unmarked then
      update jobs set steps = '[]' where queue = _queue and id = _id;
    end if;
    _children := '{}';
    for _entry in select jsonb_array_elements(_write -> 'entries') loop
      _position := _entry -> 'position';
      _content := _entry ->> 'content';
      _child := _entry -> 'child_id';
      insert into entries (job_id, queue, kind, position, stored_at, child_id, content)
      values (_id, _queue, 'step', _position, _now, _child, _content) on conflict do nothing;
      if not found then
        select child_id into _child from entries
        where job_id = _id and queue = _queue and kind = 'step' and position = _position;
      elsif _entry ? 'children' then
        perform insert_children(_id, _job.subject, _entry -> 'children');
      elsif _entry ? 'start' then
        _child := (insert_group(with_subject(_entry -> 'start', _job.subject), null, null))[1];
        perform signal('ready', _entry #>> '{start,queue}');
        update entries set child_id = _child where job_id = _id and queue = _queue and kind = 'step' and position = _position;
      end if;
      _children := _children || _child;
    end loop;
    _answers := _answers || to_jsonb(_children);
  end loop;
  return to_jsonb(_answers);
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
