// The application's tasks that are made of steps.
import { type Context, type JobOptions, PermanentError, type Queue } from "../../mod.ts";
import type { Recorder } from "./ledger.ts";
import type { Input, Runner, Tasks } from "./types.ts";

export const TOPIC = "values";
/** Ends a receiving workflow. */
export const LAST_VALUE = "last";
/** This many of a workflow's receives may lose a race or time out. The rest wait for as long as it takes. */
const IMPATIENT_RECEIVES = 4;

export function defineWorkflows(
  queue: Queue,
  options: Pick<JobOptions, "max_retries" | "max_stalls" | "retry_in">,
  run: Runner,
  record: Recorder,
): Pick<Tasks, "stepped" | "receiving"> {
  const child = queue.task({ name: "child", ...options }, (input: Input) => run("child", input));
  const doomed = queue.task({ name: "doomed", ...options }, (_: Input) => {
    throw new PermanentError("This child always fails.");
  });
  const step = (job: Context, name: string, part: string): Promise<string[]> =>
    job.step(part, () => run("step", { name: `${name}/${part}` }));
  /** Notes what the handler was given, for comparison with its other runs. */
  const saw = (place: string, value: unknown): void => record("saw", { place, value: JSON.stringify(value) });

  /** A step fails, with its run's id as the message, and the handler goes on to another. */
  async function pay(job: Context, name: string): Promise<string[]> {
    try {
      return await job.step("card", async () => {
        const [id] = await run("step", { name: `${name}/card` });
        throw new Error(id);
      });
    } catch (error) {
      const card = (error as Error).message;
      // Once the wallet may have been charged, no run may meet another outcome of the card.
      const charge = (): void => saw(`${name}/card`, card);
      const runs = [card, ...await job.step("wallet", () => run("step", { name: `${name}/wallet` }, charge))];
      saw(`${name}/payment`, runs);
      return runs;
    }
  }

  /** Each value gets a step, whose run in the ledger has the value as its key. */
  async function receiveAll(job: Context, name: string): Promise<string[]> {
    const runs: string[] = [];
    for (let index = 0;; index++) {
      const part = `value ${index}`;
      const impatient = index < IMPATIENT_RECEIVES;
      const receive = job.receive<string>(part, { topic: TOPIC, ...(impatient && index % 2 && { timeout: "200ms" }) });
      const races = impatient && index % 2 === 0;
      const answer = await (races ? Promise.race([receive, job.sleep(`nap ${index}`, "200ms")]) : receive);
      saw(`${name}/${part}`, answer ?? null);
      if (!answer) continue;
      if (answer.value === LAST_VALUE) return runs;
      const receipt = { name: `${name}/${part}`, key: answer.value };
      runs.push(...await job.step(`receipt ${index}`, () => run("receipt", receipt)));
    }
  }

  return {
    stepped: queue.task({ name: "stepped", ...options }, async ({ name }: Input, job) => {
      const first = await step(job, name, "first");
      await job.sleep("rest", "100ms");
      await Promise.all(["a", "b"].map((part) => job.call(part, child, { name: `${name}/${part}` })));
      return [...first, ...await run("stepped", { name })];
    }),
    receiving: queue.task({ name: "receiving", ...options }, async ({ name }: Input, job) => {
      const paid = await pay(job, name);
      const racer = job.call("racer", child, { name: `${name}/racer` });
      saw(`${name}/race`, await Promise.race([racer, job.sleep("deadline", "100ms")]) ?? "deadline");
      const received = await receiveAll(job, name);
      const failure = await job.call("doomed", doomed, { name: `${name}/doomed` }).catch((error) => error.code);
      saw(`${name}/doomed`, failure);
      saw(`${name}/started`, (await job.start("started", child, { name: `${name}/started` })).id);
      return [...paid, ...received, ...await run("receiving", { name })];
    }),
  };
}
