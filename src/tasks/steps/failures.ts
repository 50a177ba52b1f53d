import { describeValue } from "../../base/text.ts";
import type { Codec } from "../../codec/codec.ts";
import type { Operation } from "../../jobs/history.ts";
import type { Journal } from "./journal.ts";
import { stepError } from "./rules.ts";
import { causesOf, type ErrorCopy, restoreError } from "./stored-error.ts";

/**
 * The failures that a handler has been given in one run. A failure is stored at once, to fix its place in the order, but
 * later runs meet it only if it is confirmed: when the handler goes on past it. One that ends the run is forgotten again.
 */
export class Failures {
  readonly #codec: Codec;
  readonly #journal: Journal;
  /** `answered` says that the handler asked for an operation before it got any further outcome. */
  readonly #given: { operation: Operation; error: unknown; answered: boolean }[] = [];
  #unconfirmed: Operation[] = [];
  #latestIsFailure = false;
  /** A replayed failure, until the handler does what it did after the original. */
  #replayed: { operation: Operation; copy: ErrorCopy } | undefined;

  constructor(codec: Codec, journal: Journal) {
    this.#codec = codec;
    this.#journal = journal;
  }

  /** The handler is about to get an outcome of any kind. */
  nextOutcome(): void {
    this.#latestIsFailure = false;
  }

  /** What to throw for an operation that failed. `original` is there if it did so in this run. */
  give(operation: Operation, original: { error: unknown } | undefined): unknown {
    const { error: stored, confirmed } = operation.outcome!;
    const copy = original ? undefined : restoreError(this.#codec, stored!);
    const { error } = original ?? copy!;
    this.#given.push({ operation, error, answered: false });
    this.#latestIsFailure = true;
    if (!confirmed) this.#unconfirmed.push(operation);
    else if (copy && confirmed.next !== undefined) this.#replayed = { operation, copy };
    return error;
  }

  /** The handler goes on to the operation `next`, or is suspended. Gives the write that must come first, if any. */
  confirm(next?: string): Promise<unknown> | undefined {
    if (next !== undefined && this.#latestIsFailure) this.#given.at(-1)!.answered = true;
    if (this.#unconfirmed.length === 0) return undefined;
    const writes = this.#unconfirmed.map(({ outcome, job }) =>
      this.#journal.append({ json: JSON.stringify({ confirm: outcome!.position, next }), child_id: job })
    );
    this.#unconfirmed = [];
    return Promise.all(writes);
  }

  /** `thrown` has ended the run, so the retry does again what failed with it. */
  forget(thrown: unknown): Promise<unknown> {
    const causes = causesOf(thrown);
    // Several steps may have thrown the same text or the same object. Only the last of them has ended the run.
    const ended = this.#given.toReversed().filter(({ error }) => causes.delete(error));
    // Failures that came after it and went unanswered, as do the other members of a Promise.all, were never handled.
    const later = ended.length > 0 ? this.#given.slice(this.#given.indexOf(ended.at(-1)!)) : [];
    const forgotten = later.filter((failure) => !failure.answered || ended.includes(failure));
    const writes = forgotten.filter(({ operation }) => !this.#unconfirmed.includes(operation))
      .map(({ operation: { outcome, job } }) =>
        this.#journal.append({ json: JSON.stringify({ forget: outcome!.position }), child_id: job && -job })
      );
    return Promise.all(writes);
  }

  /**
   * The handler asks for an operation that is `stored` or new, or, with no name, has ended. Fails the job, and gives
   * false, if what a copy of an error lacks has led it down another branch than the original did.
   */
  checkBranch(name?: string, stored = false): boolean {
    if (!this.#replayed) return true;
    const { operation, copy } = this.#replayed;
    const { error, confirmed } = operation.outcome!;
    if (name === confirmed!.next) this.#replayed = undefined;
    if (!this.#replayed || stored || !copy.misled()) return true;
    const cause =
      `failed with a ${describeValue(error!.name)}, and the handler went on to ${describeValue(confirmed!.next)}. ` +
      "Given a copy of that error, it did not. Decide by its name, code or other plain data, or register its class in the types option";
    this.#journal.fail(stepError(operation.kind, operation.name, cause));
    return false;
  }
}
