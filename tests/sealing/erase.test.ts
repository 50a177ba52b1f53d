import assert from "node:assert/strict";
import { generateKey } from "../../src/sealing/crypto.ts";
import { aborted, dbTest, gate, refusal } from "../support/harness.ts";

const keys = [generateKey()];

for (const seal of ["encrypt", undefined] as const) {
  dbTest(`seal ${seal}: erase removes a subject's jobs in every state, with their descendants`, async ({ open }) => {
    const dueq = open({ keys });
    const queue = dueq.queue("q", { seal });
    const leaf = dueq.task({ name: "leaf", schedule_at: "1h", subject: () => "someone else" }, () => {});
    const branch = dueq.task({ name: "branch" }, (_: void, job) => job.call("leaf", leaf, undefined));
    const root = queue.task(
      { name: "root", subject: () => "ada" },
      (_: void, job) => job.call("branch", branch, undefined),
    );
    await root();
    await dueq.drain();
    const [, , , cancelled] = await queue.putMany([1, 2, 3, 4, 5], { subject: "ada", max_retries: 0 });
    const [completed, failed, running] = await queue.getMany(3);
    await Promise.all([completed.ack(), failed.nack(), cancelled.cancel()]);
    const kept = await queue.put(6, { subject: "Ada" });
    assert.equal(new Set((await dueq.jobs()).map(({ state }) => state)).size, 6);

    assert.equal(await dueq.erase({ subject: "ada" }), 8);
    assert.deepEqual([await running.update(1), await running.nack()], [false, false]);
    assert.deepEqual((await dueq.jobs()).map(({ id }) => id), [kept.id]);
  });

  dbTest(`seal ${seal}: an erased running job is signalled, and cannot write back`, async ({ open }) => {
    const dueq = open({ keys });
    const [started, ended] = [gate(), gate<unknown>()];
    const child = dueq.task({ name: "child" }, () => {});
    const task = dueq.task({ name: "a", seal, subject: () => "ada" }, async (_: void, job) => {
      started.open();
      const reason = await aborted(job.signal);
      await job.progress("late");
      void job.step("late", () => 1).catch(() => {});
      void job.call("late child", child, undefined).catch(() => {});
      ended.open(reason);
      return "late";
    });
    await task();
    const worker = await dueq.work();
    await started.opened;
    assert.equal(await open({ keys }).erase({ subject: "ada" }), 1);
    assert.match(Object(await ended.opened).message, /erased/);
    await worker.stop();
    assert.deepEqual(await dueq.jobs(), []);
  });
}

dbTest("without the key, erase removes what it can find and says that it is not all", async ({ dueq, open }) => {
  const sealed = open({ keys });
  await sealed.queue("sealed", { seal: "encrypt" }).put(1, { subject: "ada" });
  await dueq.queue("plain").put(2, { subject: "ada" });
  await assert.rejects(dueq.erase({ subject: "ada" }), refusal("missing_key", /were not searched/));
  assert.equal(await sealed.erase({ subject: "ada" }), 1);
  assert.equal(await dueq.erase({ subject: "ada" }), 0);
  await assert.rejects(dueq.erase({} as never), refusal("invalid_option", /subject/));
});
