import type { SpanOptions } from "../platform/tracing.ts";
import type { Target } from "./encoder.ts";

/** A span's name and attributes, after OpenTelemetry's conventions for messaging. They never hold a job's content. */
export function spanFor(operation: "send" | "process", { queue, task }: Target): SpanOptions {
  return {
    name: `${operation} ${task ?? queue}`,
    kind: operation === "send" ? "producer" : "consumer",
    attributes: {
      "messaging.system": "dueq",
      "messaging.operation.type": operation,
      "messaging.operation.name": operation,
      "messaging.destination.name": queue,
      ...(task && { "dueq.task": task }),
    },
  };
}
