// Searching jobs, and confirming a change to all that match.
import { html } from "hono/html";
import { searchJobs } from "../../jobs/admin.ts";
import type { JobSummary } from "../../store/queries/jobs.ts";
import { CHANGEABLE, isJobId, type State, STATES } from "../../store/rows.ts";
import { oneOf } from "../../base/rules.ts";
import {
  action,
  badge,
  empty,
  heading,
  hidden,
  type Html,
  jobLink,
  jobs,
  link,
  type Page,
  panel,
  type Query,
  table,
  tabs,
  taskName,
  terms,
  time,
  type Visit,
} from "./parts.ts";

export type Change = "retry" | "cancel";

const PAGE_SIZE = 50;
/** A confirmation counts this many, and lists the first few. */
const MAX_COUNTED_JOBS = 500;
const LISTED_JOBS = 10;
const FIELDS = { task: "Task", queue: "Queue", error: "Error contains", key: "Key", unique_key: "Unique key" };
const FILTERS = [...Object.keys(FIELDS), "state", "failure", "parent_id"];

function changesOf(state: State): Change[] {
  return (["retry", "cancel"] as const).filter((change) => CHANGEABLE[change].includes(state));
}

function filterOf(query: Query): Query {
  return Object.fromEntries(FILTERS.filter((name) => query[name]).map((name) => [name, query[name]]));
}

/** Where the search box leads: to a job, to the jobs of a task, or else to those with such an error. */
export async function find({ engine, query }: Visit): Promise<string> {
  const text = query.text?.trim() ?? "";
  const id = text.replace(/^#/, "");
  if (isJobId(id)) return link({ view: "job", id });
  const isTask = text && text.length <= 255 &&
    (engine.registry.find(text) || (await searchJobs(engine, { task: text }, 1, false)).jobs.length > 0);
  return link({ view: "jobs", [isTask ? "task" : "error"]: text });
}

export async function jobsPage(visit: Visit): Promise<Page> {
  const { after, thorough } = visit.query;
  const filter = filterOf(visit.query);
  const found = await searchJobs(visit.engine, { ...filter, after }, PAGE_SIZE + 1, !!thorough);
  const rows = found.jobs.slice(0, PAGE_SIZE);
  const here = { view: "jobs", ...filter };
  const state = filter.state as State | undefined;
  const bulkState = state ?? rows.find((row) => row.state === "failed")?.state;
  const bulk = rows.length > 0 && bulkState && changesOf(bulkState).map((change) => {
    const href = link({ ...here, view: "confirm", action: change, state: bulkState });
    return html`<a class="button" href="${href}">${change === "retry" ? "Retry" : "Cancel"} all ${bulkState}…</a>`;
  });
  const states = [undefined, ...STATES].map((each): [string, string, boolean] => [
    each ?? "all",
    link({ ...here, state: each }),
    each === state,
  ]);
  const none = Object.keys(filter).length > 0
    ? empty(
      "No job matches",
      html`
        Names must be exact, and finished jobs are deleted after their <code>keep</code>. <a
          href="?view=jobs">Clear the filter</a>
      `,
    )
    : empty("No jobs yet", "Jobs are listed here from the moment they are enqueued, the newest first.");
  const older = found.jobs.length > PAGE_SIZE &&
    html`<a href="${link({ ...here, thorough, after: rows.at(-1)!.id })}">Older →</a>`;
  const newest = after && html`<a href="${link({ ...here, thorough })}">← Newest</a>`;
  const partial = !found.complete &&
    html`
      <p
        class="note">The table is large, so only the latest jobs and small groups were searched. <a href="${link({
          ...here,
          after,
          thorough: "yes",
        })}">Search every job</a></p>
    `;
  return {
    title: "Jobs",
    noRefresh: !!thorough,
    body: html`${heading("Jobs", bulk)}${filterForm(filter)}
<section class="panel">
  <header>${tabs("State", states)}</header>
  ${rows.length > 0 ? jobTable(visit, rows) : none}${partial}
  ${(older || newest) && html`<p class="note row">${newest}${older}</p>`}
</section>`,
  };
}

export async function confirmPage(visit: Visit): Promise<Page> {
  const filter = filterOf(visit.query);
  const change = oneOf("retry", "cancel")(visit.query.action, "action");
  oneOf(...CHANGEABLE[change])(filter.state, "state");
  const quick = await searchJobs(visit.engine, filter, MAX_COUNTED_JOBS + 1, false);
  // A part is enough to confirm by, but not to say that nothing matches.
  const { jobs: found, complete } = quick.complete || quick.jobs.length > 0
    ? quick
    : await searchJobs(visit.engine, filter, MAX_COUNTED_JOBS + 1, true);
  const list = { view: "jobs", ...filter };
  const label = `${change === "retry" ? "Retry" : "Cancel"} ${
    jobs(Math.min(found.length, MAX_COUNTED_JOBS), found.length > MAX_COUNTED_JOBS || !complete)
  }`;
  const fields = { action: `${change}-all`, filter: link(filter) };
  const buttons = [
    html`<a class="button" href="${link(list)}">Back to the list</a>`,
    found.length > 0 && action(visit, label, "", fields, change === "retry" ? "primary" : "danger", {}),
  ];
  const replayNote = filter.state === "scheduled"
    ? " A suspended job only replays its handler, and goes on waiting for its sleep, sent value or child."
    : "";
  const effect = change === "retry"
    ? `Every job that matches becomes ready at once. Steps that have succeeded are not run again.${replayNote}`
    : "Every job that matches is cancelled with its children, and running handlers are told to stop.";
  const sample = found.length > 0
    ? jobTable(visit, found.slice(0, LISTED_JOBS), "When", false)
    : empty("No job matches any more", "They have moved on, or someone else was quicker.");
  return {
    title: `${label}?`,
    noRefresh: true,
    body: html`
      ${heading(`${label}?`, buttons)}
      <section class="panel">
        ${terms(filter)}
        <p class="note">${effect}</p>
      </section>
      ${panel("Newest matches", sample)}
    `,
  };
}

export function jobTable(
  visit: Visit,
  rows: JobSummary[],
  when: "When" | "Expected" = "When",
  withButtons = true,
): Html {
  const cells = ({ id, queue, task, topic, state, attempt, error, preview, ...job }: JobSummary): unknown[] => [
    html`${jobLink(id)} <span class="name">${taskName(task, topic)}</span><small>${queue}</small>`,
    badge(state),
    time(when === "When" ? job.changed_at : job.expected_at),
    error && state !== "completed"
      ? html`<code class="error">${error}</code>`
      : preview && html`<code class="dim">${preview}</code>`,
    attempt,
    withButtons && changeButtons(visit, { id, state }).at(-1),
  ];
  return table(
    ["Job", "State", when, "Error or payload", "Attempts", ""],
    rows.map((job) => ({ id: `job-${job.id}`, cells: cells(job) })),
    "list",
  );
}

export function changeButtons(
  visit: Visit,
  job: { id: string; state: State; suspended?: boolean },
  retryStyle = "",
): Html[] {
  const { id, state, suspended } = job;
  const retryLabel = suspended ? "Replay" : state === "scheduled" ? "Run now" : "Retry";
  return changesOf(state).map((change) =>
    change === "retry"
      ? action(visit, retryLabel, `job ${id}`, { action: change, id }, retryStyle)
      : action(visit, "Cancel", `job ${id}`, { action: change, id })
  );
}

function filterForm(filter: Query): Html {
  const { state, failure, parent_id } = filter;
  const inputs = Object.entries(FIELDS).map(([name, label]) =>
    html`<label>${label}<input name="${name}" value="${filter[name]}" autocapitalize="off" spellcheck="false"></label>`
  );
  const term = (text: Html, name: string): Html =>
    html`<p>${text} · <a href="${link({ view: "jobs", ...filter, [name]: undefined })}">remove</a></p>`;
  return html`<form class="panel filter" id="filter" data-keep>${[
    hidden({ view: "jobs", state, failure, parent_id }),
    inputs,
    html`<button>Search</button>`,
    failure && term(html`Errors like <code class="error">${failure}</code>`, "failure"),
    parent_id && term(html`Children of ${jobLink(parent_id)}`, "parent_id"),
  ]}</form>`;
}
