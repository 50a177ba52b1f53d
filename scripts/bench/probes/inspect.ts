// How long an operator waits for each look at the queue. Each is timed the first time it is asked, so no cache helps.
import type { Figures, Sample, Subject } from "../protocol.ts";
import { openDueq } from "../queues/dueq.ts";

export interface Params {
  name: "inspect";
}

const SECRET = "the-benchmark's-secret";
const PAGES = {
  overview: "",
  overview_of_a_day: "range=24h",
  queue: "queue=queue-0",
  failures: "view=failures",
  late: "view=late",
  jobs: "view=jobs",
  running_jobs: "view=jobs&state=running",
  fruitless_search: "view=jobs&task=no-such-task",
  error_search: "view=jobs&error=refused",
  confirmation: "view=confirm&action=retry&state=failed&queue=queue-0&task=task-0",
  failures_of_an_hour: "view=failures&since=1h",
  payload_search: 'view=jobs&payload={"n":-1}',
  payload_text_search: "view=jobs&payload=nobody",
  further_payload_search: "view=jobs&payload=nobody&after=50000",
  worker_search: "view=jobs&worker=no-such-worker",
  time_search: "view=jobs&since=12h&until=11h",
  search_box: "view=find&text=nobody",
  payload_confirmation: "view=confirm&action=retry&state=failed&payload=nobody",
  job: "view=job&id=1",
  edit: "view=edit&id=1",
  delete: "view=delete&id=1",
  enqueue: "view=enqueue",
  schedules: "view=schedules",
  runs_of_a_schedule: "view=schedules&name=schedule-0",
  tasks: "view=tasks",
  task: "view=task&task=task-0&queue=queue-0",
  workers: "view=workers",
  limits: "view=limits",
  limits_of_a_task: "view=limits&queue=queue-0&task=task-0",
};

export async function run(subject: Subject): Promise<Sample> {
  const { dueq } = openDueq(subject);
  await dueq.migrate();
  const handler = dueq.handler({ secret: SECRET });
  const get = async (path: string): Promise<string> => {
    const headers = { authorization: `Bearer ${SECRET}` };
    const response = await handler.fetch(new Request(`http://localhost${path}`, { headers }));
    if (response.status >= 400) throw new Error(`${path} answered ${response.status}.`);
    return await response.text();
  };
  const [waiting] = await dueq.jobs({ queue: "queue-1", state: "ready", limit: 1 });
  let commonest: { filter: object } | undefined;
  const looks: Record<string, () => Promise<unknown>> = {
    stats: () => dueq.stats(),
    jobs: () => dueq.jobs(),
    failed_jobs: () => dueq.jobs({ state: "failed" }),
    running_jobs: () => dueq.jobs({ state: "running" }),
    jobs_of_a_task: () => dueq.jobs({ queue: "queue-0", task: "task-0" }),
    jobs_of_an_empty_queue: () => dueq.jobs({ queue: "no-such-queue" }),
    payload_search: () => get('/jobs?payload={"n":-1}'),
    failures: async () => void ([commonest] = await dueq.failures({ since: "1h" })),
    confirmation_of_a_group_page: () =>
      get(`/dashboard?view=confirm&action=retry&${new URLSearchParams(commonest!.filter as Record<string, string>)}`),
    workers: () => dueq.workers(),
    explain: () => get(`/jobs/${waiting!.id}/explain`),
    history: () => dueq.history("task-0"),
    logs: () => get("/jobs/1/logs"),
    metrics: () => get("/metrics"),
  };
  for (const [name, query] of Object.entries(PAGES)) looks[`${name}_page`] = () => get(`/dashboard?${query}`);
  const figures: Figures = {};
  for (const [name, look] of Object.entries(looks)) {
    const started = performance.now();
    await look();
    figures[`${name}_ms`] = performance.now() - started;
  }
  await dueq.close();
  return { figures: { slowest_ms: Math.max(...Object.values(figures)), ...figures } };
}
