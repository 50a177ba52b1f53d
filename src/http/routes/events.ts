// GET /jobs/:id/events: server-sent events. It polls, so it works through poolers and on Workers.
import type { JobInfo } from "../../jobs/info.ts";
import { liftIdleTimeout, onHangUp } from "../../platform/hosting.ts";
import { delay } from "../../platform/timers.ts";
import type { Engine } from "../../runtime/engine.ts";
import { hasCode } from "../../base/errors.ts";
import type { Invocation } from "../invocation.ts";
import { jobJson, readJob } from "../job-json.ts";
import { inSession } from "../session.ts";

const FIRST_POLL = 50;
const SLOWEST_POLL = 500;
/** A comment this often keeps proxies from closing a quiet stream, and shows when the client has gone. */
const HEARTBEAT = 5000;
/** Not every platform tells that a client has gone, so no stream polls for ever. Clients reconnect. */
const LIFETIME = 600_000;
const HEADERS = { "content-type": "text/event-stream", "x-accel-buffering": "no" };

export async function jobEvents(engine: Engine, id: string, request: Request, call: Invocation): Promise<Response> {
  const job = await readJob(engine, id);
  // 204 is what stops an EventSource from reconnecting.
  if (job.finished_at && request.headers.get("last-event-id") === "end") return new Response(null, { status: 204 });
  if (call.buffered || job.finished_at || request.method === "HEAD") {
    return new Response(`retry: 1000\n\n${eventOf(engine, job)}`, { headers: HEADERS });
  }
  liftIdleTimeout(request, call.host);
  const gone = new AbortController();
  onHangUp(request, () => gone.abort());
  const body = new ReadableStream<Uint8Array>({
    start: (stream) => {
      const send = (text: string): boolean => {
        // A client that has stopped reading gets the latest state once it reads again.
        if (gone.signal.aborted || stream.desiredSize! <= 0) return false;
        stream.enqueue(new TextEncoder().encode(text));
        return true;
      };
      inSession(engine, () => follow(engine, job, send, gone.signal))
        .then(() => stream.close())
        .catch((error) => stream.error(error));
    },
    cancel: () => gone.abort(),
  });
  return new Response(body, { headers: HEADERS });
}

async function follow(
  engine: Engine,
  first: JobInfo,
  send: (text: string) => boolean,
  gone: AbortSignal,
): Promise<void> {
  const deadline = Date.now() + LIFETIME;
  let job: JobInfo | null = first;
  let sent = { event: "", at: 0 };
  for (let pause = FIRST_POLL; !gone.aborted && Date.now() < deadline; pause = Math.min(pause * 1.5, SLOWEST_POLL)) {
    const event = job ? eventOf(engine, job) : `event: gone\ndata: ${JSON.stringify({ id: first.id })}\n\n`;
    if (event === sent.event) {
      if (Date.now() - sent.at >= HEARTBEAT && send(":\n\n")) sent.at = Date.now();
    } else if (send(event)) {
      if (!job || job.finished_at) return;
      sent = { event, at: Date.now() };
      pause = FIRST_POLL;
    }
    await delay(pause, gone);
    try {
      job = await readJob(engine, first.id);
    } catch (error) {
      // On any other error the stream ends, and the client's next request is told the cause.
      if (!hasCode(error, "job_not_found")) return;
      job = null;
    }
  }
}

function eventOf(engine: Engine, job: JobInfo): string {
  const { id, state, attempt, progress, result } = jobJson(engine, { ...job, payload: undefined, steps: [] });
  const data = JSON.stringify({ id, state, attempt, progress, result, error: job.errors.at(-1) });
  return `${job.finished_at ? "id: end\n" : ""}data: ${data}\n\n`;
}
