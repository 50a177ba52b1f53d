import { PLPGSQL } from "./header.ts";

/**
 * What processes of 0.1.0 call, for those that were running when the schema was upgraded. They may enqueue, and finish
 * the jobs that they hold. They may claim no more, because they cannot see entries and would run stored steps again.
 */
export const revisionOne: string = `
create or replace function @schema@.settle(_outcomes jsonb) returns jsonb ${PLPGSQL} as $$
begin
  return record_outcomes(_outcomes);
end $$;

-- Records the outcomes, and says that every queue is empty.
create or replace function @schema@.exchange(_outcomes jsonb, _queues jsonb, _wanted integer, _terms jsonb)
returns text ${PLPGSQL} as $$
begin
  return jsonb_build_object('now', clock(), 'settled', record_outcomes(_outcomes), 'claims', (
    select coalesce(jsonb_agg('{"status": {}, "jobs": []}'::jsonb), '[]') from jsonb_array_elements(_queues)));
end $$;

-- The worker's poll. It logs this error, and reports it as its health.
create or replace function @schema@.sweep(_request jsonb) returns jsonb ${PLPGSQL} as $$
begin
  raise object_not_in_prerequisite_state using message =
    'the schema has been upgraded, so this dueq 0.1.0 finishes the jobs that it holds and claims no more. Upgrade dueq';
end $$;

-- Appends a step to the job's row, and inserts the children that it names.
create or replace function @schema@.record_step(
  _queue text, _id bigint, _token bigint, _position integer, _step jsonb, _children jsonb
) returns boolean ${PLPGSQL} as $$
declare
  _job record;
  _entry jsonb := jsonb_build_array(_step);
begin
  select coalesce(jsonb_array_length(steps), 0) as length, subject into _job
  from jobs where queue = _queue and id = _id and token = _token for update;
  if not found or _job.length > _position then
    return found;
  end if;
  update jobs set steps = coalesce(steps, '[]') || _entry where queue = _queue and id = _id;
  perform insert_children(_id, _job.subject, _children);
  return true;
end $$;

-- Plain messages have no steps, so their consumers go on as they are.
create or replace function @schema@.receive(
  _queue text, _count integer, _topic text, _lease interval, _keys text[], _lasting boolean
) returns jsonb ${PLPGSQL} as $$
begin
  return claim_messages(_queue, _count, _topic, _lease, _keys, _lasting)::jsonb;
end $$;
`;
