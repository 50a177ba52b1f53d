import { JobEncoder, type Target } from "../../jobs/encoder.ts";
import { ENQUEUE_RULES, type EnqueueSettings } from "../../jobs/options.ts";
import { handleOf, insertNewJobs } from "../../jobs/producer.ts";
import { withProgress } from "../terminal.ts";
import type { Engine } from "../../runtime/engine.ts";
import type { NewJob } from "../../store/queries/enqueue.ts";
import { prefixError } from "../../base/errors.ts";
import { parseJson } from "../../codec/json.ts";
import { checkOptions, name, oneOf } from "../../base/rules.ts";
import { type Command, command } from "../command.ts";
import { readText } from "../encoding.ts";
import { usageError, word } from "../flags.ts";
import { OPTION_FLAGS } from "../option-flags.ts";
import type { Project } from "../project.ts";
import { type Format, readRecords } from "../records.ts";
import { counted } from "../text.ts";

/** What is held in memory before it is sent. */
const BATCH = { jobs: 2000, characters: 4_000_000 };
/** Indentation and escapes make a record longer in a file than its payload is. */
const RECORD_SIZE_FACTOR = 8;

export const enqueue: Command = command({
  about: "Add a job with a JSON input, or one for each record of a file",
  operands: "TASK [INPUT]",
  flags: {
    file: word("PATH", "A JSON list or JSON Lines; - for standard input. All of it is enqueued, or nothing"),
    format: word("FORMAT", 'json or jsonl. Default: jsonl for .jsonl and .ndjson, else by the first "["'),
    queue: word("NAME", "The queue of a task that is not defined here"),
    ...OPTION_FLAGS,
  },
  async run({ options: { file, format, queue, ...options }, operands: [task, input], open, answer }): Promise<void> {
    if (file && input !== undefined) throw usageError("Give an input or --file, not both.");
    if (/\.[ct]sv$/i.test(file ?? "") && !format) throw usageError("--file reads JSON or JSON Lines, not CSV.");
    if (format && !file) throw usageError("--format goes with --file.");
    const project = await open("definitions");
    const { engine } = project;
    const target = targetOf(engine, name(task, "The name of a task"), queue && name(queue, "queue"));
    const settings = checkOptions(target.label, options, ENQUEUE_RULES);
    if (file) {
      const byName = /\.(jsonl|ndjson)$/i.test(file) ? "named jsonl" : "json";
      const chosen = format ? oneOf("json", "jsonl")(format, "format") : byName;
      const tally = await enqueueFile(project, target, settings, file, chosen);
      const skipped = tally.duplicates > 0 ? `, and found ${counted(tally.duplicates, "duplicate")}` : "";
      return await answer(tally, `Enqueued ${counted(tally.enqueued, "job")}${skipped}.`);
    }
    const value = input === undefined ? undefined : engine.codec.decode(parseJson(input, "The input"));
    const [stored] = await insertNewJobs(engine, [await new JobEncoder(engine, target, settings).encode(value)]);
    const { id, duplicate } = handleOf(engine, stored!);
    if (duplicate) engine.logger.info(`Job ${id} already holds this unique key.`);
    await answer({ id, duplicate }, id);
  },
});

/** Where tasks are defined, an unknown name is taken for a typo, unless its queue is given too. */
function targetOf({ registry }: Engine, task: string, queue: string | undefined): Target {
  return registry.size > 0 && !queue ? registry.get(task) : registry.targetOf(task, queue);
}

async function enqueueFile(
  { dueq, engine }: Project,
  target: Target,
  settings: EnqueueSettings,
  file: string,
  format: Format,
): Promise<{ enqueued: number; duplicates: number }> {
  const tally = { enqueued: 0, duplicates: 0 };
  const load = async (tx: object): Promise<void> => {
    const encoder = new JobEncoder(engine, target, { ...settings, tx });
    for await (const jobs of batchesOf(engine, encoder, file, format)) {
      const ids = await insertNewJobs(engine, jobs, tx);
      const duplicates = ids.filter((id) => handleOf(engine, id).duplicate).length;
      tally.duplicates += duplicates;
      tally.enqueued += ids.length - duplicates;
    }
  };
  await withProgress(
    () => `${counted(tally.enqueued + tally.duplicates, "record")} read`,
    () => dueq.transaction(load),
  );
  return tally;
}

async function* batchesOf(
  { codec }: Engine,
  encoder: JobEncoder,
  file: string,
  format: Format,
): AsyncGenerator<NewJob[]> {
  let batch: NewJob[] = [];
  let characters = 0;
  try {
    for await (const { value, line } of readRecords(readText(file), format, RECORD_SIZE_FACTOR * codec.limit)) {
      try {
        batch.push(await encoder.encode(codec.decode(value)));
      } catch (error) {
        throw prefixError(`line ${line}`, error);
      }
      characters += batch.at(-1)!.payload.length;
      if (batch.length < BATCH.jobs && characters < BATCH.characters) continue;
      yield batch;
      batch = [];
      characters = 0;
    }
  } catch (error) {
    throw prefixError(`Nothing was enqueued. ${file === "-" ? "Standard input" : file}`, error);
  }
  yield batch;
}
