import { spanFor } from "../jobs/spans.ts";
import { inSpan } from "../platform/tracing.ts";
import { describeFailure } from "../base/failure.ts";
import type { Attempt } from "./attempt.ts";

/** Runs an attempt in a span that goes on from the enqueue's. It lasts until the attempt ends, not until `run` does. */
export function traced(attempt: Attempt, run: () => unknown): Promise<void> {
  return inSpan({ ...spanFor("process", attempt.definition), parent: attempt.extras?.trace ?? null }, async (span) => {
    span.note("messaging.message.id", `${attempt.id}`);
    span.note("dueq.attempt", attempt.number);
    const ended = attempt.ended();
    run();
    await ended;
    const outcome = attempt.outcome!;
    span.note("dueq.outcome", outcome.kind === "committed" ? "complete" : outcome.kind);
    if (!("cause" in outcome)) return;
    const { name, message } = describeFailure(outcome.cause);
    if (attempt.envelope.mode === "encrypt") span.fail("Error");
    else span.fail(name, message);
  });
}
