// GET /jobs/:id/events: server-sent events. It polls, so it works through poolers and on Workers.
import { hasCode } from "../../base/errors.ts";
import type { JobInfo } from "../../jobs/info.ts";
import { liftIdleTimeout, onHangUp } from "../../platform/hosting.ts";
import { delay } from "../../platform/timers.ts";
import type { Engine } from "../../runtime/engine.ts";
import type { Invocation } from "../invocation.ts";
import { readJobWithoutSteps, storedForm } from "../job-json.ts";
import { blameServer } from "../problem.ts";
import { inSession } from "../session.ts";
import type { Grant } from "../token.ts";

const FIRST_POLL_MS = 50;
const SLOWEST_POLL_MS = 500;
/** A comment this often keeps proxies from closing a quiet stream, and shows when the client has gone. */
const HEARTBEAT_MS = 5000;
/** Not every platform tells that a client has gone, so no stream polls for ever. Clients reconnect. */
const LIFETIME_MS = 600_000;
const HEADERS = { "content-type": "text/event-stream", "x-accel-buffering": "no" };

/** With the `grant` of a token, the stream shows less, and ends when the token expires. */
export async function jobEvents(
  engine: Engine,
  id: string,
  request: Request,
  invocation: Invocation,
  grant?: Grant,
): Promise<Response> {
  await engine.store.connection().catch((error) => blameServer(error, engine.logger));
  const job = await readJobWithoutSteps(engine, id);
  // 204 is what stops an EventSource from reconnecting.
  if (job.finished_at && request.headers.get("last-event-id") === "end") return new Response(null, { status: 204 });
  if (invocation.buffered || job.finished_at || request.method === "HEAD") {
    return new Response(`retry: 1000\n\n${eventOf(engine, job, grant)}`, { headers: HEADERS });
  }
  liftIdleTimeout(request, invocation.host);
  const disconnected = new AbortController();
  onHangUp(request, () => disconnected.abort());
  const body = new ReadableStream<Uint8Array>({
    start: (stream) => {
      const write = (text: string): boolean => {
        // A client that has stopped reading gets the latest state once it reads again.
        if (disconnected.signal.aborted || stream.desiredSize! <= 0) return false;
        stream.enqueue(new TextEncoder().encode(text));
        return true;
      };
      inSession(engine, () => follow(engine, job, grant, write, disconnected.signal))
        .then(() => stream.close())
        .catch((error) => stream.error(error));
    },
    cancel: () => disconnected.abort(),
  });
  return new Response(body, { headers: HEADERS });
}

async function follow(
  engine: Engine,
  first: JobInfo,
  grant: Grant | undefined,
  write: (text: string) => boolean,
  disconnected: AbortSignal,
): Promise<void> {
  const deadline = Math.min(Date.now() + LIFETIME_MS, grant?.expires ?? Infinity);
  let job: JobInfo | null = first;
  let written = { event: "", at: 0 };
  let pauseMs = FIRST_POLL_MS;
  while (!disconnected.aborted && Date.now() < deadline) {
    const event = job ? eventOf(engine, job, grant) : `event: gone\ndata: ${JSON.stringify({ id: first.id })}\n\n`;
    if (event === written.event) {
      if (Date.now() - written.at >= HEARTBEAT_MS && write(":\n\n")) written.at = Date.now();
    } else if (write(event)) {
      if (!job || job.finished_at) return;
      written = { event, at: Date.now() };
      pauseMs = FIRST_POLL_MS;
    }
    await delay(Math.min(pauseMs, deadline - Date.now()), disconnected);
    pauseMs = Math.min(pauseMs * 1.5, SLOWEST_POLL_MS);
    try {
      job = await readJobWithoutSteps(engine, first.id);
    } catch (error) {
      // On any other error the stream ends, and the client's next request is told the cause.
      if (!hasCode(error, "job_not_found")) return;
      job = null;
    }
  }
}

/** An error's message may hold anything that the handler saw, so only the secret gets it. */
function eventOf({ codec }: Engine, job: JobInfo, grant: Grant | undefined): string {
  const data = JSON.stringify({
    id: job.id,
    state: job.state,
    attempt: grant ? undefined : job.attempt,
    progress: storedForm(codec, job.progress),
    result: storedForm(codec, job.result),
    error: grant ? undefined : job.errors.at(-1),
  });
  return `${job.finished_at ? "id: end\n" : ""}data: ${data}\n\n`;
}
