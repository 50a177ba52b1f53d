import { delay } from "../../src/platform/timers.ts";
import type { Verdict } from "./check.ts";
import { inject, type Kind, plan, SERVER_KINDS } from "./faults.ts";
import type { Member } from "./member.ts";
import { type Proxy, startProxy } from "./proxy.ts";
import { prepareDiskFull } from "./server-faults.ts";
import type { Defer, Site } from "./site.ts";
import { type Pace, Stand } from "./stand.ts";

export interface Storm {
  seed: number;
  jobs: number;
  faults: number;
  /** From one fault to the next. Most last longer, so they overlap. */
  gap_ms: number;
  /** Jobs a second. By default, what reaches `jobs` a little before `faults`. */
  rate: number | undefined;
  pace: Pace;
  kinds: Kind[];
  break_token: boolean;
}

/** With the token broken the last completion wins, so a pause must outlast the run that replaces it. */
const OUTLAST = 3;

/** Runs the fleet under seeded faults. */
export async function storm(site: Site, options: Storm, defer: Defer): Promise<[Stand, Verdict]> {
  const { seed, jobs, faults, gap_ms, pace, kinds, break_token } = options;
  const stand = new Stand(site.url, site.schema, pace);
  defer(() => Promise.all(stand.members.map((member) => member.retire())));
  await stand.install(site.distributed);
  if (break_token) await breakToken(stand);
  if (kinds.includes("full")) await prepareDiskFull(stand);
  const proxies: Proxy[] = [];
  const route = async (): Promise<string> => {
    proxies.push(await startProxy(site.pooler ?? site.url));
    return proxies.at(-1)!.url;
  };
  const rate = options.rate ?? Math.min(Math.max(1.25 * jobs / Math.max(faults * gap_ms / 1000, 1), 500), 10_000);
  await stand.populate(rate, route, kinds.includes("deploy") ? "old" : "new");

  // Each process suffers its faults one after another, and so does the server.
  const turns = new Map<Member | Site, Promise<void>[]>();
  let count = 0;
  for (const { kind, target, severity } of plan(seed, kinds)) {
    if (count >= faults && stand.hasReached(jobs)) break;
    await delay(gap_ms);
    const member = break_token ? await nextToHold(stand.members) : choose(stand.members, kind, target);
    if (kind === "deploy") member.deploy = member.deploy === "old" ? "new" : "old";
    const proxy = proxies[stand.members.indexOf(member)]!;
    const scene = { stand, site, member, proxy, severity: break_token ? OUTLAST : severity };
    const victim = SERVER_KINDS.includes(kind) ? site : member;
    const own = turns.get(victim) ?? [];
    turns.set(victim, own);
    // On a slow machine they would pile up without end.
    await own.at(-3);
    const due = break_token || victim === site ? undefined : (): Promise<void> => member.busy(1500);
    own.push(Promise.resolve(own.at(-1)).then(due).then(() => inject(kind, scene)));
    if (++count % 20 === 0) console.error(`${count} faults, ${stand.acknowledged} jobs`);
  }
  await Promise.all([...turns.values()].flat());
  await finishDeploy(stand.members);
  return [stand, await stand.judge()];
}

/** `target`, from 0 to 1, picks among the processes for which the fault matters. */
function choose(members: Member[], kind: Kind, target: number): Member {
  const pick = (some: Member[]): Member => some[Math.floor(target * some.length)]!;
  const producers = members.filter(({ role }) => role === "producer");
  const consumers = members.filter(({ role }) => role !== "producer");
  // A producer holds no lease.
  if (kind === "pause" || kind === "block") return pick(consumers);
  if (kind === "hold" || kind === "compute") return pick(producers);
  if (kind === "pooler") return pick([...producers, ...producers, ...members]);
  if (kind !== "deploy") return pick(members);
  // A producer goes first, so that old workers meet new payloads. Once all are new, one is rolled back.
  if (members.every(({ deploy }) => deploy === "old")) return pick(producers);
  return pick(members.filter(({ deploy }) => deploy === "old")) ?? pick(members);
}

/** Replaces the old processes that run jobs. The producers are about to stop anyway. */
async function finishDeploy(members: Member[]): Promise<void> {
  const old = members.filter(({ role, deploy }) => role !== "producer" && deploy === "old");
  await Promise.all(old.map(async (member) => {
    member.deploy = "new";
    await member.end("SIGTERM");
    await member.start();
  }));
}

/** A broken token shows only if the fault meets a job, and a process chosen by the seed may be idle. */
function nextToHold(members: Member[]): Promise<Member> {
  const active = members.filter(({ role }) => role !== "producer");
  return Promise.race(active.map((member) => member.busy(60_000).then(() => member)));
}

/** Rewrites the installed function that completes jobs, so that it accepts any token. The product has no such switch. */
async function breakToken({ sql, schema }: Stand): Promise<void> {
  const [row] = await sql`select pg_get_functiondef(${`${schema}.complete`}::text::regproc) as source`;
  const broken = row!.source.replaceAll("token = _token", "true");
  if (broken === row!.source) throw new Error("Found no check of the token in dueq.complete.");
  await sql.unsafe(broken);
}
