import { html } from "hono/html";
import type { Activity } from "../../store/queries/insights.ts";
import { formatDuration } from "../timeline-text.ts";
import { count, type Html } from "./parts.ts";

export function charts(activity: Activity): Html {
  const { completed, failed, wait } = activity;
  const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);
  const finished = completed.values.map((value, index) => value + failed.values[index]!);
  const meanWait = sum(wait.values.map((value, index) => value * finished[index]!)) / (sum(finished) || 1);
  return html`<div class="split" id="charts">${[
    chart(activity, "completed", "Throughput", sum(completed.values)),
    chart(activity, "wait", "Waiting time", meanWait),
    chart(activity, "failed", "Failures", sum(failed.values)),
  ]}</div>`;
}

function chart(activity: Activity, figure: "completed" | "failed" | "wait", title: string, headline: number): Html {
  const { start, step, [figure]: { values, estimated } } = activity;
  const spell = (value: number): string =>
    figure === "wait" ? (estimated ? "≈" : "") + formatDuration(value) : count(value, estimated);
  const peak = Math.max(...values);
  const bars = values.map((value, index) => {
    const height = value && Math.max(2, Math.round(100 * value / peak));
    const label = html`<title>${new Date(start + index * step).toJSON().slice(11, 19)} UTC: ${spell(value)}</title>`;
    return value > 0 && html`<rect x="${index}.12" y="${100 - height}" width=".76" height="${height}">${label}</rect>`;
  });
  const scale = peak === 0
    ? "none in this period"
    : `peak ${spell(peak)}${figure === "wait" ? "" : ` in ${formatDuration(step)}`}`;
  return html`
    <section class="panel chart ${figure}">
      <div><h3>${title}</h3><span><b>${spell(headline)}</b> <small>${figure === "wait"
        ? "mean"
        : figure}</small></span></div>
      <small>${scale}</small>
      <svg viewBox="0 0 ${values.length} 100" preserveAspectRatio="none" role="img"
        aria-label="${title}: ${scale}">${bars}</svg>
      <div><small>${formatDuration(step * values.length)} ago</small><small>now</small></div>
    </section>
  `;
}
