// The faults, and the seeded plan that deals them out.
import { delay } from "../../src/platform/timers.ts";
import { CONTENTION_MS, PATIENCE_MS, POOLER_STATES } from "./check.ts";
import type { Member } from "./member.ts";
import type { Proxy } from "./proxy.ts";
import { crash, diskFull, readOnly } from "./server-faults.ts";
import type { Site } from "./site.ts";
import { LEASE, POLL, type Stand } from "./stand.ts";

export interface Scene {
  stand: Stand;
  site: Site;
  member: Member;
  proxy: Proxy;
  /** How long the fault lasts; 0 to 1 spans its usual range. */
  severity: number;
}

/** Each resolves when the fault is over. */
export const FAULTS = {
  kill: ({ member }) => member.end("SIGKILL"),
  pause: async ({ stand, member, severity }) => {
    member.signal("SIGSTOP");
    await delay(pastLease(stand, severity));
    member.signal("SIGCONT");
  },
  stop: ({ member }) => member.end("SIGTERM"),
  terminate: async ({ stand, member }) => {
    const terminate = (): Promise<unknown> =>
      stand.sql`select pg_terminate_backend(pid) from pg_stat_activity where application_name = ${member.application}`;
    // The suite's own connections may have died in a crash.
    while (!await terminate().catch(() => undefined)) await delay(100);
  },
  drop: ({ proxy }) => proxy.strike("drop"),
  lose: async ({ proxy }) => {
    proxy.strike("lose answer");
    await delay(1000);
    proxy.clear();
  },
  // The worst outlast the statement timeout. Half end in a reset; the others deliver what they held, late.
  hang: async ({ proxy, severity }) => {
    proxy.strike("hang");
    await delay(severity > 0.9 ? 18_000 : 500 + severity * 2 * LEASE);
    if (isOdd(severity)) proxy.thaw();
    proxy.clear();
  },
  pooler: async ({ proxy, severity }) => {
    // New connections are struck too, or a producer's one failure might be that of a send.
    for (let strikes = 0; strikes < 8; strikes++) {
      proxy.strike(`fatal ${POOLER_STATES[isOdd(severity) ? 1 : 0]}`);
      await delay(250);
    }
    proxy.clear();
  },
  block: ({ stand, member, severity }) => member.tell({ block_ms: pastLease(stand, severity) }),
  compute: ({ stand, member, severity }) => member.tell({ compute_ms: pastLease(stand, severity) }),
  hold: holdKey,
  deploy: ({ member }) => member.end("SIGTERM"),
  crash: ({ site }) => crash(site.server!),
  readonly: ({ site, severity }) => readOnly(site.server!, spell(severity)),
  full: ({ site, severity }) => diskFull(site.server!, spell(severity), isOdd(severity) ? 1 : 0.3),
} satisfies Record<string, (scene: Scene) => unknown>;

export type Kind = keyof typeof FAULTS;
export const KINDS = Object.keys(FAULTS) as Kind[];
/** These strike the whole server, so it must be the suite's own. */
export const SERVER_KINDS: Kind[] = ["crash", "readonly", "full"];

function pastLease({ pace }: Stand, severity: number): number {
  return pace.lease_ms + 4 * POLL + severity * LEASE / 2;
}

/** From well under the lease to over it. */
function spell(severity: number): number {
  return 500 + severity * 1.5 * LEASE;
}

/** A coin toss that does not depend on the fault's length. */
function isOdd(severity: number): boolean {
  return Math.floor(severity * 100) % 2 === 1;
}

/** An application's transaction takes a unique key, and stays open while a producer enqueues that key many times. */
async function holdKey({ stand, member, severity }: Scene): Promise<void> {
  const { dueq, tasks, record } = stand;
  const key = crypto.randomUUID();
  const names = [`held-${key}`];
  const rollback = new Error("The application changed its mind.");
  const patience = AbortSignal.timeout(PATIENCE_MS);
  try {
    await dueq.transaction(async (tx) => {
      await tasks.unique({ key }, { tx });
      await tasks.plain({ name: names[0]! }, { tx });
      await member.tell({ contend: key });
      await delay(CONTENTION_MS + 500);
      const before = member.acknowledged;
      // The worst outlast the statement timeout.
      await delay(severity > 0.9 ? 16_000 : severity * LEASE);
      while (member.acknowledged === before && !patience.aborted) await delay(50);
      if (isOdd(severity)) throw rollback;
    });
    record("ack", { actor: "suite", task: "plain", key: "", names });
  } catch (error) {
    // Any other error comes from a fault of the server, which may have struck at the commit.
    record("reject", { names, state: undefined, certain: error === rollback });
  }
}

/**
 * Deals the kinds like a shuffled deck, so that even a short run has each. A fault of the server excuses a repeated run
 * in any process, so after the first round they take turns, one to a round.
 */
export function* plan(seed: number, kinds: Kind[]): Generator<{ kind: Kind; target: number; severity: number }> {
  const random = seeded(seed);
  for (let round = 0;; round++) {
    const deck = kinds.filter((kind) =>
      round === 0 || !SERVER_KINDS.includes(kind) || kind === SERVER_KINDS[round % SERVER_KINDS.length]
    );
    while (deck.length > 0) {
      yield { kind: deck.splice(Math.floor(random() * deck.length), 1)[0]!, target: random(), severity: random() };
    }
  }
}

/** Injects one fault, writes it in the ledger, and replaces the process if it ended. */
export async function inject(kind: Kind, scene: Scene): Promise<void> {
  const { stand, site, member } = scene;
  const from = Date.now();
  await FAULTS[kind](scene);
  // A pooler may hand a terminated server connection to any of its clients.
  const strikesAll = SERVER_KINDS.includes(kind) || (kind === "terminate" && site.pooler !== undefined);
  stand.record("fault", { kind, actor: strikesAll ? "*" : member.name, from, until: Date.now() });
  if (kind === "kill" || kind === "stop" || kind === "deploy") await member.start();
}

/** A linear congruential generator; its high bits are random enough to deal faults. */
function seeded(seed: number): () => number {
  let state = Math.imul(seed, 0x9e3779b1);
  return () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
}
