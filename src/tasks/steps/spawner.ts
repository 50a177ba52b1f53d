import type { NewJob } from "../../store/queries/enqueue.ts";
import { nextTurn } from "../../platform/timers.ts";
import type { Journal } from "./journal.ts";
import type { Request } from "./request.ts";

/** Lets the calls of one turn share an entry, and keep their order however long each takes to validate and seal. */
export class Spawner {
  readonly #journal: Journal;
  #batch: { calls: Promise<{ request: Request; job: NewJob }>[]; stored: Promise<void> } | undefined;

  constructor(journal: Journal) {
    this.#journal = journal;
  }

  /** Resolves when the child is stored. Rejects as `job` does. */
  async spawn(request: Request, job: Promise<NewJob>): Promise<void> {
    const batch = this.#batch ??= { calls: [], stored: nextTurn().then(() => this.#store()) };
    const call = job.then((job) => ({ request, job }));
    batch.calls.push(call);
    await Promise.all([call, batch.stored]);
  }

  async #store(): Promise<void> {
    const pending = this.#batch!.calls;
    this.#batch = undefined;
    const calls = (await Promise.allSettled(pending)).flatMap((call) => call.status === "fulfilled" ? call.value : []);
    if (calls.length === 0) return;
    const ids = await this.#journal.reserveIds(calls.length);
    await this.#journal.append({
      json: JSON.stringify({ calls: calls.map(({ request }, index) => [request.name, ids[index], request.asked]) }),
      children: calls.map(({ job }, index) => ({ id: ids[index]!, job })),
    });
  }
}
