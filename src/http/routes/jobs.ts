// The routes under /jobs.
import { Hono } from "hono/tiny";
import { listJobs } from "../../jobs/admin.ts";
import { JobHandle } from "../../jobs/handle.ts";
import type { Engine } from "../../runtime/engine.ts";
import { integer, name } from "../../base/rules.ts";
import { IDEMPOTENCY_KEY } from "../body.ts";
import { jobEvents } from "./events.ts";
import type { Env } from "../invocation.ts";
import { jobJson, readJob, readJobRow } from "../job-json.ts";
import { Problem } from "../problem.ts";
import { describeReplay, retryOne } from "../retry.ts";
import { sendValue } from "./send.ts";

export const DEFAULT_PAGE = 100;
export const MAX_PAGE = 1000;

export function jobRoutes(engine: Engine): Hono<Env> {
  return new Hono<Env>()
    .get("/", async (c) => {
      const query = queryOf(c.req.url);
      const given = query.get("limit") ?? `${DEFAULT_PAGE}`;
      const limit = integer(1, MAX_PAGE)(/^\d+$/.test(given) ? Number(given) : given, "limit");
      const jobs = await listJobs(engine, { ...Object.fromEntries(query), limit }, false);
      if (jobs.length === limit) {
        query.set("after", jobs.at(-1)!.id);
        c.header("link", `<?${query}>; rel="next"`);
      }
      return c.json(jobs.map((job) => jobJson(engine, job)));
    })
    .get("/:id", async (c) => c.json(jobJson(engine, await readJob(engine, c.req.param("id")))))
    .get("/:id/events", (c) => jobEvents(engine, c.req.param("id"), c.req.raw, c.env))
    .post("/:id/send/:topic", async (c) => {
      const header = c.req.raw.headers.get(IDEMPOTENCY_KEY);
      const key = header === null ? undefined : name(header, IDEMPOTENCY_KEY);
      return c.json(await sendValue(engine, c.req.param("id"), c.req.param("topic"), c.req.raw, key));
    })
    .post("/:id/cancel", async (c) => c.json(await cancel(engine, c.req.param("id"))))
    .post("/:id/retry", async (c) => c.json(await retry(engine, c.req.param("id"))));
}

async function cancel(engine: Engine, id: string): Promise<{ cancelled: boolean }> {
  const cancelled = await new JobHandle(engine, id, false).cancel();
  // Throws if the job is gone.
  if (!cancelled) await readJobRow(engine, id);
  return { cancelled };
}

async function retry(engine: Engine, id: string): Promise<{ retried: boolean; replayed?: true; detail?: string }> {
  const { retried, replayed } = await retryOne(engine, id);
  // Throws if the job is gone.
  if (retried === 0) await readJobRow(engine, id);
  return replayed > 0 ? { retried: true, replayed: true, detail: describeReplay(1) } : { retried: retried > 0 };
}

function queryOf(url: string): URLSearchParams {
  const query = new URL(url).searchParams;
  const seen = new Set<string>();
  for (const field of query.keys()) {
    if (seen.has(field)) throw new Problem(400, "invalid_request", "A parameter is given twice.", { field });
    seen.add(field);
  }
  return query;
}
