import type { Subject } from "../../protocol.ts";
import { startCompanion } from "./companion.ts";

const CLOCK_READINGS = 300;

/** Starts a worker in another process, and gives what kills it. `started` gets times on this process's clock. */
export async function startRemoteWorker(
  subject: Subject,
  started: (n: number, at: number) => void,
): Promise<() => void> {
  const worker = startCompanion("worker", subject);
  await worker.nextLine();
  // The quickest exchange gives the clocks' difference most exactly: to within half of its length.
  let best = { ms: Infinity, offset: 0 };
  for (let reading = 0; reading < CLOCK_READINGS; reading++) {
    const before = performance.now();
    worker.send("time");
    const remote = Number(await worker.nextLine());
    const ms = performance.now() - before;
    if (ms < best.ms) best = { ms, offset: before + ms / 2 - remote };
  }
  const follow = async (): Promise<never> => {
    while (true) {
      const [n, at] = (await worker.nextLine()).split(" ").map(Number);
      started(n!, at! + best.offset);
    }
  };
  // It ends when the process does.
  follow().catch(() => {});
  return worker.kill;
}
