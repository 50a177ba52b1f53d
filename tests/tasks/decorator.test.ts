import assert from "node:assert/strict";
import { test } from "node:test";
import * as v from "valibot";
import { context, Dueq, taskOf } from "../../mod.ts";
import { dbTest, refusal, sleep } from "../support/harness.ts";

dbTest("calling a static method enqueues, and it runs on its class with a context", async ({ dueq }) => {
  const mail = dueq.queue("mail");
  class Mail {
    static sent: unknown[] = [];

    @mail.task({ input: v.pipe(v.string(), v.trim()), priority: 2 })
    static async send(to: string) {
      await sleep(0);
      this.sent.push([to, context().id]);
    }
  }
  // As a callback it gets an index too, which is not taken for options.
  assert.deepEqual(await Promise.all([" a "].map(Mail.send)), [undefined]);
  const job = await taskOf(Mail.send)("b", { priority: 3 });
  await assert.rejects(Mail.send(1 as never), refusal("invalid_input", /Task "send"/));
  assert.deepEqual([Mail.sent, taskOf(Mail.send).name, taskOf(Mail.send).queue], [[], "send", "mail"]);
  const first = (await dueq.jobs()).find(({ id }) => id !== job.id)!;
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual(Mail.sent, [["b", job.id], ["a", first.id]]);
});

dbTest("an instance method runs on the latest instance, and a loop refuses to start without one", async ({ dueq }) => {
  class Store {
    readonly saved: number[] = [];

    @dueq.task()
    async save(n: number) {
      this.saved.push(await n);
    }
  }
  const noInstance = refusal("invalid_task", /Task "save" is an instance method and has no instance/);
  await taskOf(Store.prototype.save).many([1]);
  for (const start of [() => dueq.work(), () => dueq.drain()]) await assert.rejects(start, noInstance);
  assert.equal((await dueq.jobs())[0].attempt, 0);
  const [older, newer] = [new Store(), new (class extends Store {})()];
  await older.save(2);
  await dueq.drain({ concurrency: 1 });
  assert.deepEqual([older.saved, newer.saved], [[], [1, 2]]);
});

test("run calls the method here and now, and context() ends with it", async () => {
  const dueq = new Dueq();
  const seen: unknown[] = [];
  class Report {
    @dueq.task({ name: "report.build" })
    static async build(day: Date) {
      seen.push(await day, context().attempt);
    }
  }
  await taskOf(Report.build).run(new Date(0));
  assert.deepEqual(seen, [new Date(0), 1]);
  assert.throws(context, refusal("no_context"));
});

test("names are unique in a Dueq, across classes and queues", () => {
  const dueq = new Dueq();
  function define(queue: string, name?: string) {
    const home = dueq.queue(queue);
    return class {
      @home.task({ name })
      static async send() {}
    };
  }
  define("mail");
  assert.throws(() => define("sms"), refusal("invalid_task", /Task "send" is already defined.*name option/));
  assert.equal(taskOf(define("sms", "send_sms").send).name, "send_sms");
  assert.throws(() => define("sms", "dueq.sql"), refusal("invalid_task", /reserved/));
});

test("a misplaced decorator says what to do", () => {
  // deno-lint-ignore no-explicit-any
  const task: any = new Dueq().task;
  const key = Symbol("send");
  const mistakes = [
    [/call it: @queue\.task\(\)/, () =>
      class {
        @task
        static async send() {}
      }],
    [/Only a method can be a task/, () =>
      class {
        @task()
        send = async () => {};
      }],
    [/needs a name option/, () =>
      class {
        @task()
        static async #send() {}
        static send = this.#send;
      }],
    [/needs a name option/, () =>
      class {
        @task()
        static async [key]() {}
      }],
    [/taskOf needs a method decorated as a task/, () => taskOf(async () => {})],
  ] as const;
  for (const [message, mistake] of mistakes) assert.throws(mistake, { name: "DueqError", message });
});
