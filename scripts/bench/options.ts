import { parseArgs } from "node:util";
import { type Runtime, RUNTIMES } from "./harness/runtimes.ts";

export interface Options {
  rows: string[];
  runtime: Runtime;
  only_dueq: boolean;
  runs: number;
  scale: number;
  minutes: number;
  save: boolean;
  pages: boolean;
  help: boolean;
}

export const USAGE = `Usage: npm run bench -- [row...] [options]

Measures dueq beside other Postgres queues, on a PostgreSQL of its own, or in scratch databases on DATABASE_URL.

Options:
  --runtime bun|deno|node  What dueq runs on (bun). Peers run on whichever they are fastest on.
  --only dueq              Leave out the peers and the bare SQL loop.
  --runs N                 Interleaved runs to take the median of (3).
  --scale N                Multiply job counts and durations; 0.05 makes a quick check (1).
  --minutes N              Length of the steady and long-snapshot rows (10).
  --save                   Merge the rows into docs/performance.json and write the pages from that.
  --pages                  Only write docs/performance.md, its chart and the README's table from the saved rows.
  --help                   Show this.`;

export function parseOptions(args: string[]): Options {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      runtime: { type: "string", default: "bun" },
      only: { type: "string" },
      runs: { type: "string", default: "3" },
      scale: { type: "string", default: "1" },
      minutes: { type: "string", default: "10" },
      save: { type: "boolean", default: false },
      pages: { type: "boolean", default: false },
      help: { type: "boolean", short: "h", default: false },
    },
  });
  const options: Options = {
    rows: positionals,
    runtime: oneOf("--runtime", values.runtime, RUNTIMES),
    only_dueq: values.only !== undefined && oneOf("--only", values.only, ["dueq"]) === "dueq",
    runs: positive("--runs", values.runs),
    scale: positive("--scale", values.scale),
    minutes: positive("--minutes", values.minutes),
    save: values.save,
    pages: values.pages,
    help: values.help,
  };
  if (!Number.isInteger(options.runs)) throw new Error(`--runs must be a whole number; got "${values.runs}".`);
  if (options.save && (options.runs < 3 || options.scale !== 1 || options.only_dueq)) {
    throw new Error("--save publishes figures, so it needs at least 3 runs, and neither --scale nor --only.");
  }
  return options;
}

export function oneOf<T extends string>(what: string, value: string, choices: readonly T[]): T {
  const choice = choices.find((each) => each === value);
  if (choice === undefined) throw new Error(`${what} must be one of ${choices.join(", ")}; got "${value}".`);
  return choice;
}

function positive(flag: string, text: string): number {
  const value = Number(text);
  if (value > 0 && Number.isFinite(value)) return value;
  throw new Error(`${flag} must be a positive number; got "${text}".`);
}
