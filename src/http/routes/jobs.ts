// The routes under /jobs.
import { Hono } from "hono/tiny";
import { listJobs } from "../../jobs/admin.ts";
import { JobHandle } from "../../jobs/handle.ts";
import type { Engine } from "../../runtime/engine.ts";
import { integer } from "../../base/rules.ts";
import { jobEvents } from "./events.ts";
import type { Env } from "../invocation.ts";
import { jobJson, readJob } from "../job-json.ts";
import { Problem } from "../problem.ts";

export const DEFAULT_PAGE = 100;
export const MAX_PAGE = 1000;

export function jobRoutes(engine: Engine): Hono<Env> {
  /** False may mean that the job is in the wrong state, or that there is none. */
  const change = async (id: string, action: "cancel" | "retry"): Promise<boolean> =>
    await new JobHandle(engine, id, false)[action]() || (await readJob(engine, id), false);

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
    .post("/:id/cancel", async (c) => c.json({ cancelled: await change(c.req.param("id"), "cancel") }))
    .post("/:id/retry", async (c) => c.json({ retried: await change(c.req.param("id"), "retry") }));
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
