import type { Settings as BareSql } from "./bare-sql.ts";
import type { Settings as Bullmq } from "./bullmq.ts";
import type { Settings as Dbos } from "./dbos.ts";
import type { Settings as Dueq } from "./dueq.ts";
import type { Settings as GraphileWorker } from "./graphile-worker.ts";
import type { Settings as PgBoss } from "./pg-boss.ts";
import type { Queue } from "./queue.ts";

/** A queue and its settings; `system` is its file here. */
export type Contender = BareSql | Bullmq | Dbos | Dueq | GraphileWorker | PgBoss;

export async function openQueue({ url, contender }: { url: string; contender: Contender }): Promise<Queue> {
  const { open }: { open(url: string, settings: Contender): Queue } = await import(`./${contender.system}.ts`);
  return open(url, contender);
}
