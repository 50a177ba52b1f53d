import type { Probe } from "../request.ts";
import type { Sample } from "../protocol.ts";
import { JOBS } from "../queues/tables.ts";
import type { Case } from "../rows/row.ts";
import type { Databases } from "./databases.ts";
import { spawnProbe } from "./spawn.ts";

/** Runs each measurement in a new process, on a new copy of its seeded database. */
export class Trials {
  #databases: Databases;
  #signal: AbortSignal;
  #templates = new Map<string, string>();

  constructor(databases: Databases, signal: AbortSignal) {
    this.#databases = databases;
    this.#signal = signal;
  }

  /** Cases take turns, so that a slow spell of the machine falls on all of them. */
  async interleave(cases: Case[], runs: number): Promise<Map<Case, Sample[]>> {
    const samples = new Map<Case, Sample[]>(cases.map((each) => [each, []]));
    for (let run = 0; run < runs; run++) {
      for (const [each, taken] of samples) taken.push(await this.#run(each));
    }
    return samples;
  }

  async together(cases: Case[]): Promise<Map<Case, Sample[]>> {
    return new Map(
      await Promise.all(cases.map(async (each): Promise<[Case, Sample[]]> => [each, [await this.#run(each)]])),
    );
  }

  async #run(trial: Case): Promise<Sample> {
    const database = await this.#databases.create(await this.#template(trial));
    try {
      const sample = await this.#spawn(trial, trial.probe, database);
      await this.#verify(trial, database, sample);
      return sample;
    } finally {
      await this.#databases.drop(database);
    }
  }

  async #template(trial: Case): Promise<string | undefined> {
    if (!trial.seed) return undefined;
    const key = JSON.stringify([trial.contender, trial.seed]);
    if (!this.#templates.has(key)) {
      const database = await this.#databases.create();
      for (const probe of trial.seed) await this.#spawn(trial, probe, database);
      // Every queue starts with current statistics, as it would on a server that has been up for a while.
      await this.#databases.query(database, "vacuum analyze");
      this.#templates.set(key, database);
    }
    return this.#templates.get(key);
  }

  #spawn({ runtime, contender }: Case, probe: Probe, database: string): Promise<Sample> {
    return spawnProbe(runtime, { subject: { url: this.#databases.url(database), contender }, probe }, this.#signal);
  }

  async #verify({ label, contender }: Case, database: string, { left = 0 }: Sample): Promise<void> {
    if (left === null) return;
    const [row] = await this.#databases.query(
      database,
      `select count(*)::int from ${JOBS[contender.system].unfinished}`,
    );
    if (row?.count !== left) {
      throw new Error(`${label} left ${row?.count} jobs unfinished, not ${left}.`);
    }
  }
}
