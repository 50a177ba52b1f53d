import assert from "node:assert/strict";
import { context, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-base";
import { generateKey } from "../../src/sealing/crypto.ts";
import { dbTest, until } from "../support/harness.ts";

function startSdk(defer) {
  const exporter = new InMemorySpanExporter();
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  defer(() => (trace.disable(), context.disable()));
  const all = (name) => exporter.getFinishedSpans().filter((span) => span.name === name);
  return { tracer: trace.getTracer("app"), all, span: (name) => until(() => all(name)[0]) };
}

const parentOf = (span) => span.parentSpanContext?.spanId;
const idOf = (span) => span.spanContext().spanId;

dbTest(
  "a trace runs from the caller through the enqueue and the run into the handler",
  async ({ dueq, open, defer }) => {
    const { tracer, span } = startSdk(defer);
    const worker = open();
    worker.queue("mail").task({ name: "receipt" }, () => tracer.startSpan("smtp").end());
    const receipt = dueq.queue("mail").task({ name: "receipt" }, () => {});
    const job = await tracer.startActiveSpan("request", (request) => receipt().finally(() => request.end()));
    await worker.drain();

    const chain = await Promise.all(["request", "send receipt", "process receipt", "smtp"].map(span));
    assert.deepEqual(chain.map(parentOf), [undefined, ...chain.slice(0, -1).map(idOf)]);
    assert.equal(new Set(chain.map((span) => span.spanContext().traceId)).size, 1);
    assert.deepEqual([chain[1].kind, chain[2].kind], [SpanKind.PRODUCER, SpanKind.CONSUMER]);
    assert.deepEqual(chain[2].attributes, {
      "messaging.system": "dueq",
      "messaging.operation.type": "process",
      "messaging.operation.name": "process",
      "messaging.destination.name": "mail",
      "messaging.message.id": job.id,
      "dueq.task": "receipt",
      "dueq.attempt": 1,
      "dueq.outcome": "complete",
    });
  },
);

dbTest("each attempt is a span, and an encrypted job's error text stays out of it", async ({ open, defer }) => {
  const { all } = startSdk(defer);
  const dueq = open({ keys: [generateKey()] });
  const fail = () => Promise.reject(new RangeError("the secret"));
  await dueq.task({ name: "open", max_retries: 1, retry_in: "0s" }, fail)();
  await dueq.task({ name: "sealed", max_retries: 0, seal: "encrypt" }, fail)();
  await dueq.drain();
  await until(() => all("process open").length === 2 && all("process sealed").length === 1);
  for (const span of all("process open")) {
    assert.deepEqual(span.status, { code: SpanStatusCode.ERROR, message: "the secret" });
    assert.equal(parentOf(span), idOf(all("send open")[0]));
  }
  assert.equal(all("process sealed")[0].status.code, SpanStatusCode.ERROR);
  assert.doesNotMatch(JSON.stringify([all("process sealed")[0].status, all("process sealed")[0].attributes]), /secret/);
});

dbTest("a job from SQL begins its own trace, and a suspension ends its span", async ({ dueq, sql, defer }) => {
  const { tracer, span } = startSdk(defer);
  dueq.task({ name: "nap" }, (_: void, job) => job.sleep("long", "1h"));
  await sql("select dueq.enqueue('nap')");
  await tracer.startActiveSpan("cron", () => dueq.drain());
  const run = await span("process nap");
  assert.deepEqual([parentOf(run), run.attributes["dueq.outcome"]], [undefined, "postpone"]);
});

dbTest("without an SDK no trace is stored", async ({ dueq, sql }) => {
  await dueq.task({ name: "plain" }, () => {})();
  assert.deepEqual(await sql("select trace from dueq.jobs"), [{ trace: null }]);
});
