// Fills the table with ready jobs whose payloads are as large as dueq allows by default.
import { randomBytes } from "node:crypto";
import type { Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";

export interface Params {
  name: "large-jobs";
  jobs: number;
}

/** Just under 1 MiB in base64, which PostgreSQL cannot compress. */
const RANDOM_BYTES = 786_000;

export async function run(subject: Subject, { jobs }: Params): Promise<Sample> {
  const { dueq } = openDueq(subject);
  const upload = dueq.task({ name: "upload" }, (_: { n: number; data: string }) => {});
  for (let n = 0; n < jobs; n++) await upload({ n, data: randomBytes(RANDOM_BYTES).toString("base64") });
  await dueq.close();
  return { figures: {} };
}
