import { html } from "hono/html";
import { searchJobs } from "../../jobs/admin.ts";
import type { JobInfo } from "../../jobs/info.ts";
import type { StepInfo } from "../../jobs/timeline.ts";
import { jobJson, readJob } from "../job-json.ts";
import { changeButtons, jobTable } from "./jobs.ts";
import {
  badge,
  heading,
  type Html,
  jobLink,
  link,
  type Page,
  panel,
  span,
  table,
  taskName,
  terms,
  time,
  type Visit,
} from "./parts.ts";

const CHILDREN = 20;
const STEPS = 200;
/** Characters of one value. The page is fetched again every few seconds. */
const VALUE = 50_000;

export async function jobPage(visit: Visit): Promise<Page> {
  const { engine } = visit;
  const job = await readJob(engine, visit.query.id ?? "");
  const { id, state, task, topic, errors, steps } = job;
  const { jobs: children } = await searchJobs(engine, { parent_id: id }, CHILDREN, true);
  const json = jobJson(engine, job);
  const contents = job.sealed === "encrypt"
    ? panel(
      "Payload",
      html`<p class="note">This job is encrypted. Its payload, result, progress, steps and errors stay hidden here.</p>`,
    )
    : [
      panel(
        "Payload",
        job.payload === undefined ? html`<p class="note">This job has no payload.</p>` : value(json.payload),
      ),
      job.result !== undefined && panel("Result", value(json.result)),
      job.progress !== undefined && panel("Progress", value(json.progress)),
    ];
  const allChildren = html`<a href="${link({ view: "jobs", parent_id: id })}">All children →</a>`;
  const title = `${taskName(task, topic)} #${id}`;
  const late = !job.finished_at && job.expected_at && job.expected_at.getTime() < Date.now();
  return {
    title,
    body: html`${[
      heading(html`${title} ${badge(state)} ${late && badge("late")}`, changeButtons(visit, id, state, "primary")),
      facts(job),
      errors.length > 0 && panel("Failed attempts", errors.map(attempt).reverse()),
      html`<div class="split" id="contents">${contents}</div>`,
      steps.length > 0 && job.sealed !== "encrypt" && stepTable(json.steps as StepInfo[]),
      children.length > 0 && panel("Children", jobTable(visit, children), allChildren),
    ]}`,
  };
}

function facts(job: JobInfo): Html {
  const { queue, task, started_at, finished_at } = job;
  const instant = (at: Date | null): Html | null =>
    at && html`${time(at)}<br><small class="dim">${at.toJSON().slice(0, 19).replace("T", " ")} UTC</small>`;
  const settings = terms({
    Queue: html`<a href="${link({ queue })}">${queue}</a>`,
    Task: task && html`<a href="${link({ view: "jobs", queue, task })}">${task}</a>`,
    Topic: job.topic,
    Key: job.key,
    Parent: job.parent_id && jobLink(job.parent_id),
    Priority: job.priority,
    Attempts: job.attempt,
    Stalls: job.stalls || null,
    Seal: job.sealed,
  });
  const times = terms({
    Enqueued: instant(job.enqueued_at),
    Due: instant(job.schedule_at),
    Expected: instant(job.expected_at),
    "Last started": instant(started_at),
    Finished: instant(finished_at),
    "Last run took": started_at && finished_at && job.state !== "cancelled" ? span(+finished_at - +started_at) : null,
  });
  return html`<section class="panel">${settings}${times}</section>`;
}

function attempt(
  { attempt, at, name, message, stack }: JobInfo["errors"][number],
  index: number,
  all: unknown[],
): Html {
  const line = `${name}: ${message}`;
  const whole = stack?.includes(message) ? stack : [line, stack].filter(Boolean).join("\n");
  return html`<details id="attempt-${attempt}-${+at}" ${index === all.length - 1 && "open"}>
  <summary>Attempt ${attempt} <span class="dim">· ${time(at)} ·</span> <code class="error">${
    line.slice(0, 200)
  }</code></summary>
  ${text(whole)}
</details>`;
}

function stepTable(steps: StepInfo[]): Html {
  const outcome = (step: StepInfo): unknown => {
    if (step.kind === "step") return html`<code>${JSON.stringify(step.value)?.slice(0, 300)}</code>`;
    if (step.kind === "sleep") return html`until ${time(step.until)}`;
    return step.kind === "call" && jobLink(step.id);
  };
  const rows = steps.slice(-STEPS).map((step, index) => ({
    id: `step-${index}`,
    cells: [html`<span class="name">${"name" in step && step.name}</span>`, step.kind, outcome(step)],
  }));
  const cut = steps.length > STEPS && html`<span class="dim">The last ${STEPS} of ${steps.length}</span>`;
  return panel("Steps", table(["Name", "Kind", "Outcome"], rows), cut);
}

function value(json: unknown): Html {
  const whole = JSON.stringify(json, null, 2) ?? "The value is past this process's limits.";
  return text(whole.length > VALUE ? `${whole.slice(0, VALUE)}\n… "dueq show" prints the rest.` : whole);
}

function text(content: string): Html {
  return html`<pre tabindex="0">${content}</pre>`;
}
