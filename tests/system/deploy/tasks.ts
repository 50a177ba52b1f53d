// The task file of the bundle that runs everywhere.
import process from "node:process";
import * as v from "valibot";
import { Dueq } from "../../../mod.ts";

export const dueq = new Dueq({ schema: process.env.SCHEMA });

dueq.task({ name: "where", input: v.number() }, (n) => [n, globalThis.navigator?.userAgent ?? "Node"]);

dueq.task({ name: "decide" }, async (deadline: string, job) => {
  const answer = await Promise.race([job.receive("approval"), job.sleep("deadline", deadline)]);
  return await job.step("record", () => answer ? answer.value : "too late");
});

export class Mail {
  @dueq.task({ seal: "encrypt" })
  static async decorated(): Promise<void> {}
}
