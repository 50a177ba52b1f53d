// The two routes that a job's token opens. A request without `?token=` passes on to the routes that need the secret.
import type { Context, MiddlewareHandler } from "hono";
import { Hono } from "hono/tiny";
import { name } from "../../base/rules.ts";
import { toBase64 } from "../../base/text.ts";
import type { Engine } from "../../runtime/engine.ts";
import { type Auth, digest } from "../auth.ts";
import { IDEMPOTENCY_KEY } from "../body.ts";
import type { Env } from "../invocation.ts";
import { Problem, problemOf } from "../problem.ts";
import { type Grant, verifyToken } from "../token.ts";
import { jobEvents } from "./events.ts";
import { sendValue } from "./send.ts";

const PREFLIGHT_MAX_AGE_S = 7200;

/** To be mounted at "/jobs". */
export function tokenRoutes(engine: Engine, auth: Auth): Hono<Env> {
  const route = (
    method: "GET" | "POST",
    answer: (c: Context<Env>, grant: Grant) => Promise<Response>,
  ): MiddlewareHandler<Env> =>
  async (c, next) => {
    const token = new URL(c.req.url).searchParams.get("token");
    if (token === null) return await next();
    const respond = async (): Promise<Response> => {
      // A browser hides the cause of a failed preflight, so it is the request itself that a bad token fails.
      if (c.req.method === "OPTIONS") return preflight(method);
      if ((c.req.method === "HEAD" ? "GET" : c.req.method) !== method) throw wrongMethod(method);
      const grant = await verifyToken(auth, engine.store.schema, token);
      if (grant.id !== c.req.param("id")) throw forbidden("The token is for another job.");
      return await answer(c, grant);
    };
    const response = await respond().catch((error) => publicProblem(error, engine).response());
    // No cookie or other ambient credential counts here, so every origin may read the answer.
    response.headers.set("access-control-allow-origin", "*");
    return response;
  };

  const follow = route("GET", async (c, grant) => {
    if (!grant.follow) throw forbidden("The token does not allow following the job.");
    return await jobEvents(engine, grant.id, c.req.raw, c.env, grant);
  });
  const send = route("POST", async (c, grant) => {
    const topic = c.req.param("topic")!;
    if (grant.send !== topic) throw forbidden("The token does not allow sending on this topic.");
    return c.json(await sendValue(engine, grant.id, topic, c.req.raw, await scopedKey(c.req.raw, topic)));
  });
  return new Hono<Env>().all("/:id/events", follow).all("/:id/send/:topic", send);
}

/** Scoped to tokens and the topic, so that the holder cannot use up a key under which the application will send. */
async function scopedKey({ headers }: Request, topic: string): Promise<string | undefined> {
  const key = headers.get(IDEMPOTENCY_KEY);
  return key === null
    ? undefined
    : `token:${toBase64(await digest(JSON.stringify([topic, name(key, IDEMPOTENCY_KEY)])))}`;
}

function preflight(method: string): Response {
  return new Response(null, {
    status: 204,
    headers: {
      "access-control-allow-methods": method,
      "access-control-allow-headers": `Content-Type, ${IDEMPOTENCY_KEY}, Last-Event-ID, Cache-Control`,
      "access-control-max-age": `${PREFLIGHT_MAX_AGE_S}`,
    },
  });
}

/** The cause of a server's failure may name its database or a key, which is not for the holder of a token. */
function publicProblem(error: unknown, { logger }: Engine): Problem {
  const problem = problemOf(error, logger);
  if (problem.status < 500) return problem;
  return new Problem(problem.status, problem.code, "The request failed. The server's log has the cause.");
}

function wrongMethod(allow: string): Problem {
  return new Problem(405, "method_not_allowed", `This address takes only ${allow}.`, { headers: { allow } });
}

function forbidden(message: string): Problem {
  return new Problem(403, "forbidden", message, { field: "token" });
}
