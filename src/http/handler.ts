// Loaded with every Dueq, so it imports the routes only when the first request needs them.
import { defaultBudget } from "../platform/hosting.ts";
import type { Engine } from "../runtime/engine.ts";
import { drain } from "../runtime/modes.ts";
import { once } from "../base/once.ts";
import { drainOnEnqueue, type Run } from "./eager.ts";
import { checkHandlerOptions, type HandlerOptions } from "./options.ts";

/** A default export for Bun, `deno serve`, Cloudflare Workers and Vercel. Each function also works by itself. */
export interface Handler {
  /**
   * Answers a request to the HTTP API or the dashboard. `env` takes a platform's bindings.
   * @example
   * ```ts
   * export default { fetch: dueq.handler({ base_path: "/queue" }).fetch };
   * ```
   */
  fetch(request: Request, env?: unknown, context?: unknown): Promise<Response>;
  /**
   * Drains once within the budget, for a platform's timer. It asks for no secret.
   * @example
   * ```ts
   * const { fetch, scheduled } = dueq.handler();
   * export default { fetch, scheduled };
   * ```
   */
  scheduled(event?: unknown, env?: unknown, context?: unknown): Promise<void>;
  /**
   * For AWS Lambda: answers an HTTP event as `fetch` does, and drains on any other, within the time that is left.
   * @example
   * ```ts
   * export const handler = dueq.handler().lambda;
   * ```
   */
  lambda(event: unknown, context: unknown): Promise<unknown>;
}

export function createHandler(engine: Engine, options: HandlerOptions | undefined): Handler {
  const settings = checkHandlerOptions(options);
  const plain: Run = (budget) => drain(engine, { ...settings.run, budget: `${Math.max(Math.floor(budget), 1)}ms` });
  const run = settings.drain_on_enqueue ? drainOnEnqueue(engine, settings, plain) : plain;
  const app = once(async () => (await import("./app.ts")).createApp(engine, settings, run));

  return {
    fetch: async (request, env) => {
      engine.environment.bind(env);
      return await (await app()).fetch(request, { host: env, budget: settings.budget ?? defaultBudget("request") });
    },
    scheduled: async (_event, env) => {
      engine.environment.bind(env);
      await run(settings.budget ?? defaultBudget("timer"));
    },
    lambda: async (event, context) => {
      const { answerEvent, isHttpEvent, remainingBudget } = await import("./adapters/lambda.ts");
      if (!isHttpEvent(event)) return await run(remainingBudget(context, settings.budget ?? Infinity));
      const { fetch } = await app();
      const budget = remainingBudget(context, settings.budget ?? defaultBudget("request"));
      return await answerEvent(event, (request) => fetch(request, { budget, buffered: true }));
    },
  };
}
