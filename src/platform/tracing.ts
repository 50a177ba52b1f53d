// OpenTelemetry, through what @opentelemetry/api registers on globalThis for all its copies to share. Nothing is
// imported, so tracing works in any bundle and costs one property read when no SDK is set up.

interface Context {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): Context;
  deleteValue(key: symbol): Context;
}

interface Span {
  spanContext(): { traceId: string; spanId: string; traceFlags: number };
  setAttribute(name: string, value: string | number): unknown;
  setStatus(status: { code: number; message?: string }): unknown;
  end(): void;
}

interface Api {
  trace?: { getTracer(name: string): { startSpan(name: string, options: object, parent: Context): Span } };
  context?: { active(): Context; with<T>(context: Context, action: () => T): T };
}

export interface SpanOptions {
  name: string;
  kind: "producer" | "consumer";
  attributes: Record<string, string | number>;
  /** A W3C traceparent, or null to begin a trace. Default: the active span. */
  parent?: string | null;
}

/** What the body of a span may add to it. */
export interface Tracer {
  readonly traceparent: string | undefined;
  note(name: string, value: string | number): void;
  fail(type: string, message?: string): void;
}

const API = Symbol.for("opentelemetry.js.api.1");
const SPAN = Symbol.for("OpenTelemetry Context Key SPAN");
const KINDS = { producer: 3, consumer: 4 };
const STATUS_ERROR = 2;
export const TRACEPARENT = /^00-((?!0{32})[\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

function api(): Api | undefined {
  return (globalThis as { [API]?: Api })[API];
}

export function isTracing(): boolean {
  return api()?.trace !== undefined;
}

/** The W3C traceparent of the active span, if there is one. */
export function activeTrace(): string | undefined {
  return traceparentOf(api()?.context?.active().getValue(SPAN) as Span | undefined);
}

/** Runs `body` as the active span. Call it only while `isTracing`. */
export async function inSpan<T>(
  { name, kind, attributes, parent }: SpanOptions,
  body: (tracer: Tracer) => Promise<T>,
): Promise<T> {
  const { trace, context: manager } = api()!;
  const outer = parent === undefined ? manager?.active() ?? contextOf(new Map()) : remoteContext(parent);
  const span = trace!.getTracer("dueq").startSpan(name, { kind: KINDS[kind], attributes }, outer);
  const run = (): Promise<T> =>
    body({
      traceparent: traceparentOf(span),
      note: (name, value) => span.setAttribute(name, value),
      fail: (type, message) => {
        span.setAttribute("error.type", type);
        span.setStatus({ code: STATUS_ERROR, message });
      },
    });
  try {
    return await (manager ? manager.with(outer.setValue(SPAN, span), run) : run());
  } finally {
    span.end();
  }
}

function traceparentOf(span: Span | undefined): string | undefined {
  if (!span) return undefined;
  const { traceId, spanId, traceFlags } = span.spanContext();
  const text = `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, "0")}`;
  return TRACEPARENT.test(text) ? text : undefined;
}

function remoteContext(traceparent: string | null): Context {
  const [, traceId, spanId, flags] = TRACEPARENT.exec(traceparent ?? "") ?? [];
  const remote = { spanContext: () => ({ traceId, spanId, traceFlags: parseInt(flags!, 16), isRemote: true }) };
  return contextOf(new Map(traceId ? [[SPAN, remote]] : []));
}

function contextOf(values: Map<symbol, unknown>): Context {
  return {
    getValue: (key) => values.get(key),
    setValue: (key, value) => contextOf(new Map(values).set(key, value)),
    deleteValue: (key) => contextOf(new Map([...values].filter(([other]) => other !== key))),
  };
}
