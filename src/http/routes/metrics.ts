// The Prometheus text format, version 0.0.4.
import type { Engine } from "../../runtime/engine.ts";
import { STATES } from "../../store/rows.ts";
import { type QueueStats, queueStats } from "../../store/queries/stats.ts";
import { messageOf } from "../../base/errors.ts";

export const METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8";

type Sample = [labels: Record<string, string>, value: number];

/** While the database is away it still answers, with `dueq_up 0` and the health of this process. */
export async function metricsText({ store, loops, logger }: Engine): Promise<string> {
  const stats = await queueStats(store).catch((error) => logger.warn(`Cannot read the metrics. ${messageOf(error)}`));
  const each = (value: (row: QueueStats) => number): Sample[] =>
    stats?.map((row) => [{ queue: row.queue }, value(row)]) ?? [];
  const age = ({ oldest_ready_at: at }: QueueStats): number => at ? Math.max(0, Date.now() - at.getTime()) / 1000 : 0;
  const counts = stats?.flatMap((row) => STATES.map((state): Sample => [{ queue: row.queue, state }, row[state]]));
  const health = [...loops].map((loop) => loop.health());
  const contacts = health.flatMap((loop) => loop.last_contact_at?.getTime() ?? []);
  return [
    gauge("up", "Whether the database answered this scrape.", [[{}, stats ? 1 : 0]]),
    gauge("jobs", "Jobs in the table.", counts ?? []),
    gauge("jobs_late", "Unfinished jobs that are past their expected_at.", each((row) => row.late)),
    gauge("oldest_ready_age_seconds", "How long the oldest ready job has been due.", each(age)),
    gauge("queue_paused", "Whether the queue is paused.", each((row) => +row.paused)),
    gauge(
      "queue_estimated",
      "Whether a figure of the queue comes from a sample.",
      each((row) => +(row.estimated.length > 0)),
    ),
    gauge("loops", "Workers and drains of this process.", [[{}, health.length]]),
    gauge("loops_unhealthy", "Those whose statements fail or go unanswered.", [[
      {},
      health.filter(({ ok }) => !ok).length,
    ]]),
    gauge("handlers_running", "Handlers running in this process.", [[
      {},
      health.reduce((sum, loop) => sum + loop.running, 0),
    ]]),
    gauge(
      "last_contact_timestamp_seconds",
      "When the database last answered the loop that has waited longest.",
      contacts.length > 0 ? [[{}, Math.min(...contacts) / 1000]] : [],
    ),
  ].join("");
}

function gauge(name: string, help: string, samples: Sample[]): string {
  const lines = samples.map(([labels, value]) => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}="${escape(text)}"`);
    return `dueq_${name}${pairs.length > 0 ? `{${pairs}}` : ""} ${value}\n`;
  });
  return `# HELP dueq_${name} ${help}\n# TYPE dueq_${name} gauge\n${lines.join("")}`;
}

function escape(text: string): string {
  return text.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n");
}
