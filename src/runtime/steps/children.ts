import { DueqError, messageOf } from "../../base/errors.ts";
import { describeValue } from "../../base/text.ts";
import { sealOf } from "../../sealing/crypto.ts";
import { Envelope } from "../../sealing/envelope.ts";
import { loadResult } from "../../store/queries/attempts.ts";
import type { ChildRow } from "../../store/queries/entries.ts";
import type { ChildEnd } from "../../tasks/steps/journal.ts";
import type { Attempt } from "../attempt.ts";
import type { Engine } from "../engine.ts";
import { persist } from "./persist.ts";

/** What a parent's run knows of its children. */
export class Children {
  /** Those that have not been seen to end. */
  readonly unfinished: Set<number> = new Set();
  readonly #engine: Engine;
  /** `row` is missing for one that was erased. */
  readonly #ended = new Map<number, { at: number; row?: ChildRow }>();

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /**
   * Takes the `rows` that were found for the ids `asked`. In a rotation a child may have a newer key than its parent. It
   * then stays unfinished here, and this gives the error that names the key.
   */
  async update(asked: number[], rows: ChildRow[], now: number): Promise<unknown> {
    const found = new Map(rows.map((row) => [Number(row.id), row]));
    let missingKey: unknown;
    for (const id of asked) {
      const row = found.get(id);
      if (row && !row.finished_at) continue;
      try {
        if (row?.key_id) await this.#engine.keyring.find(row.key_id);
        this.#ended.set(id, { at: row ? Date.parse(row.finished_at!) : now, row });
        this.unfinished.delete(id);
      } catch (error) {
        missingKey = error;
      }
    }
    return missingKey;
  }

  endOf(id: number, parent: Attempt): ChildEnd | undefined {
    const ended = this.#ended.get(id);
    if (!ended) return undefined;
    const { at, row } = ended;
    if (row?.state === "completed") return { at, hasResult: "result" in row };
    return { at, hasResult: false, failure: () => this.#failureOf(id, row, parent) };
  }

  /** The result of a child that completed. Undefined if the child has since been erased. */
  async resultOf(id: number, parent: Attempt): Promise<{ value: unknown } | undefined> {
    const { store, codec } = this.#engine;
    const row = this.#ended.get(id)?.row;
    if (!row) return undefined;
    // A reseal may have changed the child's key since its row was read.
    const [stored] = row.heavy ? await persist(this.#engine, parent, () => loadResult(store, row)) : [row];
    if (!stored) return undefined;
    const envelope = await this.#envelopeOf({ ...row, key_id: stored.key_id });
    return { value: codec.decode(await envelope.open(stored.result, "result")) };
  }

  async #failureOf(id: number, row: ChildRow | undefined, parent: Attempt): Promise<DueqError> {
    if (!row) return new DueqError("child_failed", `The child job ${id} was erased.`);
    const label = `The child job ${id} (${describeValue(row.task)})`;
    if (row.state === "cancelled") return new DueqError("child_failed", `${label} was cancelled.`);
    const stored = row.errors!.at(-1)!;
    try {
      // An encrypted child's error text must not end up in the clear, in its parent's entries or errors.
      if ("sealed" in stored && sealOf(stored.sealed) === "encrypt" && parent.envelope.mode !== "encrypt") {
        return new DueqError("child_failed", `${label} failed.`);
      }
      const cause = await (await this.#envelopeOf(row)).openError(stored);
      return new DueqError("child_failed", `${label} failed: ${cause.message}`, { cause });
    } catch (error) {
      return new DueqError("child_failed", `${label} failed, and its error cannot be read. ${messageOf(error)}`);
    }
  }

  #envelopeOf(row: ChildRow): Promise<Envelope> {
    return Envelope.of(this.#engine.keyring, row, this.#engine.registry.find(row.task!)?.seal);
  }
}
