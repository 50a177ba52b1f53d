import { PINNED, PLPGSQL } from "./header.ts";

/** The lengths of time that a row of `run_history` may cover. The last is so long that its one row holds the totals. */
export const SPANS = { minute: "interval '1 minute'", hour: "interval '1 hour'", ever: "interval '365000 days'" };
const KEEP_MINUTES = "interval '2 hours'";
const KEEP_HOURS = "interval '8 days'";
/** A report that has been added up leaves its key this long, so that it is known if it is sent again. */
const KEEP_KEYS = "interval '1 hour'";
/** One call adds up reports until it has this many tallies, and prunes this many rows of each kind. */
const TALLY_BATCH = 1000;
const PRUNE_BATCH = 5000;

const COUNTS = ["completed", "retried", "failed", "run_ms", "waits", "wait_ms"];
const HISTOGRAMS = ["run_buckets", "wait_buckets"];

/** The tallies in a row of `run_reports`, as rows named `tally` with the columns of `run_history`. */
export function talliesOf(schema: string): string {
  return `jsonb_populate_recordset(null::${schema}.run_history, tallies) tally`;
}

function pruneRows(table: string, condition: string, order: string): string {
  return `_old := array(
    select ctid from ${table} where ${condition} order by ${order} limit ${PRUNE_BATCH} for update skip locked);
  if _old <> '{}' then
    delete from ${table} where ctid = any (_old);
  end if;`;
}

/**
 * How each task's runs went. A worker only inserts a report, and so never waits for another. One poll at a time then adds
 * the reports to the rows of their minute, their hour and the totals.
 */
export const runHistory: string = `
-- How long some running jobs had been due when they were claimed, in milliseconds by id. _ids has an array for each queue.
create or replace function @schema@.measure_waits(_ids jsonb) returns jsonb ${PLPGSQL} as $$
declare
  _queue text;
  _of_queue bigint[];
  _waits jsonb := '{}';
begin
  for _queue, _of_queue in select key, value::bigint[] from jsonb_each_text(_ids) loop
    select _waits || coalesce(jsonb_object_agg(id, date_part('epoch', started_at - greatest(schedule_at, enqueued_at)) * 1000), '{}')
    into _waits from jobs where queue = _queue and id = any (_of_queue) and (token is not null or state = 'completed');
  end loop;
  return _waits;
end $$;

-- _reports are RunReports of store/queries/run-history.ts. Sending one again changes nothing.
create or replace function @schema@.record_reports(_reports jsonb) returns boolean ${PLPGSQL} as $$
declare
  _now timestamptz := clock();
begin
  insert into run_reports (at, worker, number, tallies)
  select at, worker, number, tallies
  from jsonb_to_recordset(_reports) as report (at timestamptz, worker text, number integer, tallies jsonb, resent boolean)
  where resent is not true or at > _now - ${KEEP_KEYS} / 2
  on conflict do nothing;
  return found;
end $$;

create or replace function @schema@.merge_histograms(_histograms jsonb[]) returns jsonb immutable ${PLPGSQL} as $$
begin
  if cardinality(_histograms) = 1 then
    return _histograms[1];
  end if;
  return (
    select coalesce(jsonb_object_agg(key, total), '{}') from (
      select key, sum(value::bigint) as total from unnest(_histograms) histogram, jsonb_each(histogram) group by key) buckets);
end $$;

-- Adds the oldest reports to run_history, and says whether more are left. Whoever holds the very oldest does it.
create or replace function @schema@.add_up_reports() returns boolean ${PINNED} as $$
declare
  _oldest tid := (select ctid from run_reports where tallies is not null order by at limit 1);
  _report record;
  _taken tid[] := '{}';
  _tallies integer := 0;
begin
  if _oldest is null then
    return false;
  end if;
  perform from run_reports where ctid = _oldest for update skip locked;
  if not found then
    return false;
  end if;
  for _report in
    select ctid as address, jsonb_array_length(tallies) as size from run_reports where tallies is not null
    order by at limit ${TALLY_BATCH} for update skip locked
  loop
    _taken := _taken || _report.address;
    _tallies := _tallies + _report.size;
    exit when _tallies >= ${TALLY_BATCH};
  end loop;
  insert into run_history as old (span, start, task, queue, ${[...COUNTS, ...HISTOGRAMS]})
  select spans.span, date_bin(spans.span, at, 'epoch'), task, queue, ${COUNTS.map((column) => `sum(${column})`)},
    ${HISTOGRAMS.map((column) => `merge_histograms(array_agg(${column}))`)}
  from run_reports, ${talliesOf("@schema@")}, unnest(array[${Object.values(SPANS)}]) spans (span)
  where run_reports.ctid = any (_taken)
  -- A late report can let two polls do this at once. In one order they cannot deadlock.
  group by 1, 2, 3, 4 order by 1, 2, 3, 4
  on conflict (span, start, task, queue) do update
  set ${COUNTS.map((column) => `${column} = old.${column} + excluded.${column}`)},
    ${HISTOGRAMS.map((column) => `${column} = merge_histograms(array[old.${column}, excluded.${column}])`)};
  update run_reports set tallies = null where ctid = any (_taken);
  return _tallies >= ${TALLY_BATCH};
end $$;

create or replace function @schema@.prune_run_history(_now timestamptz) returns void ${PINNED} as $$
declare
  _old tid[];
begin
  ${pruneRows("run_history", `span = ${SPANS.minute} and start < _now - ${KEEP_MINUTES}`, "start")}
  ${pruneRows("run_history", `span = ${SPANS.hour} and start < _now - ${KEEP_HOURS}`, "start")}
  ${pruneRows("run_reports", `at < _now - ${KEEP_KEYS} and tallies is null`, "at")}
end $$;
`;
