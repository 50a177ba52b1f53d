import { PLPGSQL } from "./header.ts";

/** What SQL can tell of a cron pattern. The process that first reads it finds the rest. */
export const cron: string = `
create or replace function @schema@.check_cron(_pattern text) returns void strict ${PLPGSQL} as $$
declare
  _fields text[] := regexp_split_to_array(regexp_replace(_pattern, '^\\s+|\\s+$', '', 'g'), '\\s+');
begin
  perform require(_pattern ~ '^\\s*(@\\w+|\\S+(\\s+\\S+){4,6})\\s*$', 'cron must be a pattern such as "0 8 * * MON".');
  -- AWS has no seconds and ends with the year, so its "?" stands where six fields here have the hour or the month.
  if cardinality(_fields) = 6 and '?' in (_fields[3], _fields[5]) then
    -- AWS numbers the days of the week from Sunday = 1.
    for _day in 1 .. 7 loop
      _fields[5] := regexp_replace(_fields[5], '(?<![#/0-9])' || _day, (_day - 1)::text, 'g');
    end loop;
    perform require(false, format(
      'cron looks like a pattern of AWS, but here the first of six fields is the second. Write it as "%s".',
      replace(array_to_string(_fields[1:5], ' '), '?', '*')));
  end if;
  if _fields[7] ~ '^[0-9]{4}([-,][0-9]{4})*$' then
    if extract(year from clock() - interval '1 day') > all (regexp_split_to_array(_fields[7], '[-,]')::integer[]) then
      raise warning 'The cron pattern "%" has no tick in the future, so the schedule will never run.', _pattern;
    end if;
  end if;
end $$;
`;
