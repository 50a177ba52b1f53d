import type { Asked, Operation, OperationKind } from "../../jobs/history.ts";
import type { ReceiveSettings } from "./rules.ts";
import type { WatchedPromise } from "./watched-promise.ts";

/** One call of `step`, `sleep`, `call`, `start` or `receive`, until the handler is given its outcome. */
export interface Request {
  readonly kind: OperationKind;
  readonly name: string;
  /** Which use of the name it is in this run, from 0. */
  readonly use: number;
  readonly asked: Asked;
  readonly promise: WatchedPromise<unknown>;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: unknown) => void;
  /** What the history holds of it, if anything yet. */
  operation: Operation | undefined;
  /** How often an outcome had moved the handler on when it last subscribed to the promise. */
  subscribedAt: number;
  /** Its body is running, or an entry for it is on its way. */
  working: boolean;
  /** What a step threw in this run. The handler gets that, and not the stored copy. */
  thrown?: { error: unknown };
  /** Runs a step's next try. */
  retry?: () => Promise<void>;
  receive?: ReceiveSettings;
}
