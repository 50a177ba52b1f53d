import { PINNED, PLPGSQL } from "./header.ts";

/** The job has a parent, or may have children. Every parent has steps. */
export const IN_TREE = "(parent_id is not null or steps is not null)";
export const WITHOUT_CITUS = "current_setting('citus.shard_count', true) is null";

/**
 * The one lock order. A job and its descendants form a tree, and changes travel both ways in it: a cancel goes down, and
 * a child's end goes up. So a statement that waits for the lock of a job in a tree first locks the root of that tree, and
 * takes several roots in the order of their ids. Statements that skip locked rows, or lock a single job, need no root.
 */
export const locks: string = `
-- Limits each wait for a lock until the transaction ends, and gives true.
create or replace function @schema@.set_lock_timeout(_ms integer) returns boolean ${PLPGSQL} as $$
begin
  if ${WITHOUT_CITUS} then
    return set_config('lock_timeout', _ms::text, true) is not null;
  end if;
  -- The waits are on the shards, and Citus passes on only a SET LOCAL statement in a block.
  set local citus.propagate_set_commands = 'local';
  execute format('do ''begin set local lock_timeout = %s; end''', _ms);
  return true;
end $$;

-- Finds and locks a job by its id alone. The lock names the queue, as a distributed table demands.
create or replace function @schema@.lock_job(_id bigint) returns @schema@.jobs ${PLPGSQL} as $$
declare
  _queue text := coalesce((select queue from jobs where id = _id), '');
  _job jobs;
begin
  select * into _job from jobs where queue = _queue and id = _id for update;
  return _job;
end $$;

-- The roots of the trees that these jobs are in. A job that is in no tree has none.
create or replace function @schema@.find_roots(_ids bigint[]) returns bigint[] ${PLPGSQL} as $$
declare
  _level bigint[] := _ids;
  _parents bigint[];
  _visited bigint[] := '{}';
  _roots bigint[] := '{}';
  _job record;
begin
  while _level <> '{}' loop
    _parents := '{}';
    for _job in
      select distinct parent_id, case when parent_id is null then id end as root_id from jobs
      where id = any (_level) and ${IN_TREE}
    loop
      if _job.root_id is not null then
        _roots := _roots || _job.root_id;
      elsif _job.parent_id <> all (_visited) then
        _parents := _parents || _job.parent_id;
      end if;
    end loop;
    _visited := _visited || _parents;
    _level := _parents;
  end loop;
  return _roots;
end $$;

-- Locks the roots of these jobs' trees. Without _wait, it gives false in the place of waiting for one.
create or replace function @schema@.lock_roots(_ids bigint[], _wait boolean default true) returns boolean ${PINNED} as $$
declare
  _roots bigint[];
  _run record;
  _locked bigint[];
begin
  loop
    _roots := find_roots(_ids);
    _locked := '{}';
    exit when _roots = '{}';
    -- A lock names one queue, so neighbours in the order of ids share a statement for as long as their queue is the same.
    for _run in
      select queue, array_agg(id) as ids from (
        select id, queue, row_number() over (order by id) - row_number() over (partition by queue order by id) as run
        from jobs where id = any (_roots)) numbered
      group by queue, run order by min(id)
    loop
      if _wait then
        _locked := _locked || array(select id from jobs where queue = _run.queue and id = any (_run.ids) order by id for update);
      else
        _locked := _locked || array(select id from jobs where queue = _run.queue and id = any (_run.ids) for update skip locked);
      end if;
    end loop;
    -- When a root is deleted meanwhile, its unfinished children become roots, and are found by the next round.
    exit when not _wait or _locked @> _roots;
  end loop;
  return _locked @> _roots;
end $$;

-- Takes the roots for a whole batch of record_outcomes at once, since its operations come in no order of ids.
create or replace function @schema@.lock_roots_for(_outcomes jsonb) returns void ${PLPGSQL} as $$
declare
  _batch record;
  _in_trees bigint[] := '{}';
begin
  if jsonb_array_length(_outcomes) < 2 then
    return;
  end if;
  -- One probe spares an installation without children the look at each job. On Citus that probe would ask every shard.
  if ${WITHOUT_CITUS} then
    perform from jobs where parent_id is not null order by parent_id limit 1;
    if not found then
      return;
    end if;
  end if;
  for _batch in
    select outcome ->> 'queue' as queue, array_agg(id) as ids
    from jsonb_array_elements(_outcomes) outcome,
      unnest(coalesce((outcome ->> 'ids')::bigint[], array[(outcome ->> 'id')::bigint])) id
    where outcome ->> 'kind' <> 'renew' group by 1
  loop
    _in_trees := _in_trees || array(select id from jobs where queue = _batch.queue and id = any (_batch.ids) and ${IN_TREE});
  end loop;
  if _in_trees <> '{}' then
    perform lock_roots(_in_trees);
  end if;
end $$;
`;
