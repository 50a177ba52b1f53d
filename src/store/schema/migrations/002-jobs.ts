export const tables: string = `
alter table @schema@.jobs
  -- The job that took this one's unique_key under on_duplicate "replace", after this one had begun.
  add replaced_by bigint;
`;
