import process from "node:process";
import { openDatabases } from "./harness/databases.ts";
import { buildForNode, installPinned } from "./harness/runtimes.ts";
import { Trials } from "./harness/trials.ts";
import { oneOf, type Options, parseOptions, USAGE } from "./options.ts";
import { describeEnvironment } from "./report/environment.ts";
import { summarise } from "./report/results.ts";
import { saveRow, writePages } from "./report/save.ts";
import { columns, describe } from "./report/text.ts";
import { allRows } from "./rows/all.ts";
import type { Row } from "./rows/row.ts";

const interruption = new AbortController();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => interruption.abort());

try {
  const options = parseOptions(process.argv.slice(2));
  const rows = allRows({ ...options, scaled: (amount) => Math.ceil(amount * options.scale) });
  if (options.help) printHelp(rows);
  else if (options.pages) writePages();
  else await benchmark(select(rows, options), options);
} catch (error) {
  fail(error);
}

function printHelp(rows: Row[]): void {
  const list = columns(rows.map(({ name, title, optional }) => [name, optional ? `${title} (only by name)` : title]));
  console.log([USAGE, "", "Rows:", ...list].join("\n"));
}

function select(rows: Row[], options: Options): Row[] {
  for (const name of options.rows) oneOf("A row", name, rows.map((row) => row.name));
  return rows
    .filter((row) => options.rows.length > 0 ? options.rows.includes(row.name) : !row.optional)
    .map((row) => ({
      ...row,
      cases: row.cases.filter((each) => !options.only_dueq || each.contender.system === "dueq"),
    }));
}

async function benchmark(rows: Row[], options: Options): Promise<void> {
  installPinned();
  const cases = rows.flatMap((row) => row.cases);
  if (cases.some(({ contender, runtime }) => contender.system === "dueq" && runtime === "node")) buildForNode();

  const databases = await openDatabases(process.env.DATABASE_URL);
  try {
    const trials = new Trials(databases, interruption.signal);
    const environment = describeEnvironment(databases.version);
    console.log(environment.machine);
    console.log(Object.entries(environment.versions).map((entry) => entry.join(" ")).join(", "));
    console.log(options.runs > 1 ? `Medians of ${options.runs} interleaved runs, with their range.` : "Single runs.");
    if (options.scale !== 1) {
      console.log(
        `Counts and durations are ${options.scale} times what the titles say. Targets are for the full size.`,
      );
    }

    for (const row of rows) {
      if (interruption.signal.aborted) break;
      console.log(`\n${row.name}: ${row.title}`);
      const sampling = row.together
        ? trials.together(row.cases)
        : trials.interleave(row.cases, row.runs ?? options.runs);
      await sampling.then((samples) => {
        const result = summarise(row, samples);
        console.log(describe(result));
        if (options.save) saveRow(options.runtime, row.name, { ...result, environment });
      }).catch(fail);
    }
  } finally {
    await databases.close();
  }
}

function fail(error: unknown): void {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
}
