import type { Environment } from "../platform/environment.ts";
import type { CommitNotifier } from "../store/commit-notifier.ts";
import type { Signals } from "../store/signals.ts";
import type { Store } from "../store/store.ts";
import type { Logger } from "../base/logger.ts";
import type { Batcher } from "./batcher.ts";
import type { Codec } from "../codec/codec.ts";
import type { Keyring } from "../sealing/keyring.ts";
import type { Seal } from "../sealing/crypto.ts";
import type { Limits, QueueLimits } from "../store/wire.ts";
import type { Endings } from "./endings.ts";
import type { Hooks } from "./hooks.ts";
import type { InputRules } from "./input-rules.ts";
import type { Listeners } from "./listeners.ts";

/** The parts of one Dueq that everything above the store works with. */
export interface Core {
  readonly environment: Environment;
  readonly logger: Logger;
  readonly store: Store;
  readonly signals: Signals;
  readonly codec: Codec;
  readonly keyring: Keyring;
  readonly batcher: Batcher;
  readonly commitNotifier: CommitNotifier;
  readonly endings: Endings;
  readonly listeners: Listeners;
  readonly middleware: Hooks;
  /** What this process knows of tasks and queues. */
  readonly registry: {
    readonly size: number;
    all(): { task: string }[];
    implemented(): { queue: string; task: string; limits: Limits | null }[];
    limitsOf(queue: string): QueueLimits | undefined;
    find(task: string): { queue: string } | undefined;
    readonly seals: ReadonlyMap<string, Seal>;
    inputRulesOf(queue: string, task: string | null): InputRules | undefined;
  };
}
