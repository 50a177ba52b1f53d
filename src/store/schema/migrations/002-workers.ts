export const tables: string = `
-- One row for each long worker and drain. Its heartbeats rewrite the row, so the pages keep room for that.
create table @schema@.workers (
  id text collate "C" primary key,
  host text not null,
  pid integer,
  -- 'work' or 'drain'.
  mode text not null,
  version text not null,
  concurrency integer not null,
  tasks text[] not null,
  -- For each queue that it claims from, the list of task names that it claims, former names included.
  serves jsonb not null,
  -- The names of the schedules that its tasks declare.
  schedules text[] not null,
  -- Numbers its heartbeats, so that one which arrives late cannot undo a newer one.
  heartbeat bigint not null,
  started_at timestamptz not null,
  seen_at timestamptz not null,
  -- Without another heartbeat by then, it counts as dead.
  expires_at timestamptz not null,
  stopped_at timestamptz,
  -- Until then no other process recovers its jobs, whatever their own leases say.
  holds_until timestamptz,
  -- The server_identity() of the server on which it holds its session lock. Null if the lock is not to be relied on.
  locked_on text,
  -- When that lock was first found missing.
  unlocked_at timestamptz
) with (fillfactor = 50);

-- True while the job was claimed beyond its worker's free slots, and no renewal has shown that it started. If its lease
-- is lost then, it is not charged a stall. False once it has been spared one, so that this happens only once.
alter table @schema@.jobs add prefetched boolean;

alter table @schema@.schedules
  -- The id of the worker that last saved a declared schedule.
  add declared_by text,
  -- The job of a one-off schedule that has fired. The schedule is pruned with it.
  add job_id bigint;
`;
