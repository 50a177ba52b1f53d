// A handler as a default export.
import process from "node:process";
import { Dueq } from "../../../mod.ts";

const dueq = new Dueq({ schema: process.env.SCHEMA });
dueq.task({ name: "double" }, (n: number) => n * 2);
dueq.task({ name: "wait" }, async (ms: number, job) => {
  await job.progress("waiting");
  return await new Promise((resolve) => setTimeout(resolve, ms, "slow"));
});
dueq.task({ name: "decide" }, async (deadline: string, job) => {
  const answer = await Promise.race([job.receive("approval"), job.sleep("deadline", deadline)]);
  return await job.step("record", () => answer ? answer.value : "too late");
});

// Bun would otherwise listen on every interface.
export default { ...dueq.handler({ lease: process.env.LEASE }), hostname: "127.0.0.1" };
