import type { NewJob } from "../store/queries/enqueue.ts";
import { DueqError, messageOf, prefixError } from "../base/errors.ts";
import { name } from "../base/rules.ts";
import { type Schema, validate } from "../base/schema.ts";
import type { Seal } from "../sealing/crypto.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "./core.ts";
import type { EnqueueSettings } from "./options.ts";

const MARKS = ["key", "unique_key", "subject"] as const;
type Mark = (typeof MARKS)[number];

/** Where jobs go: a task, or a queue of plain messages. */
export interface Target {
  /** How errors name it, such as `Task "receipt"`. */
  readonly label: string;
  readonly queue: string;
  readonly task: string | null;
  readonly input?: Schema;
  readonly seal?: Seal;
  readonly settings: Omit<EnqueueSettings, Mark | "tx">;
  /** Works out a job's marks from its validated input. */
  readonly marks?: Partial<Record<Mark, (input: unknown) => unknown>>;
  /** Whether limits may apply, so that even a job without a key must be counted. */
  readonly limited?: boolean;
}

/** Turns inputs into drafts for one target under one set of options. */
export class JobEncoder {
  readonly #core: Core;
  readonly #target: Target;
  readonly #settings: EnqueueSettings;
  readonly #header: string;
  readonly #marked: Mark[];
  readonly #plain: NewJob["plain"];

  constructor(core: Core, target: Target, settings: EnqueueSettings) {
    this.#core = core;
    this.#target = target;
    this.#settings = settings;
    const { tx: _tx, key: _key, unique_key: _unique, subject: _subject, ...shared } = {
      ...target.settings,
      ...settings,
    };
    const header = { queue: target.queue, task: target.task, key: target.limited ? "" : null, ...shared };
    this.#header = JSON.stringify(header, (_, value) => value ?? undefined).slice(1, -1);
    this.#marked = MARKS.filter((mark) => settings[mark] ?? target.marks?.[mark]);
    const { queue, task } = target;
    if (task && this.#marked.length === 0 && this.#header === JSON.stringify({ queue, task }).slice(1, -1)) {
      this.#plain = { queue, task };
    }
  }

  /** A promise only where the schema or the seal needs one. `position` names an input of a list in errors. */
  draft(input: unknown, position?: number): NewJob | Promise<NewJob> {
    try {
      // The input is stored as it was given, so that the schema's transforms reach the handler once.
      const payload = this.#core.codec.encode(input, "input");
      const output = validate(this.#target.input, input);
      if (!(output instanceof Promise) && !this.#target.seal) {
        return this.#assemble(this.#header, payload, this.#marks(output));
      }
      return this.#draftLater(payload, output).catch((error) => this.#refuse(error, position));
    } catch (error) {
      return this.#refuse(error, position);
    }
  }

  async #draftLater(payload: string, output: unknown): Promise<NewJob> {
    const marks = this.#marks(await output);
    const { queue, task, seal } = this.#target;
    if (!seal) return this.#assemble(this.#header, payload, marks);
    const { keyring } = this.#core;
    const key = await keyring.newest();
    for (const mark of this.#marked) marks![mark] = await keyring.hide(marks![mark]!, mark, this.#settings.tx);
    const sealed = await new Envelope(seal, key, { queue, task, id: 0 }).seal(payload, "payload");
    return this.#assemble(`${this.#header},"key_id":"${key.id}"`, sealed, marks);
  }

  #marks(output: unknown): Partial<Record<Mark, string>> | undefined {
    if (this.#marked.length === 0) return undefined;
    return Object.fromEntries(this.#marked.map((mark) => [mark, this.#settings[mark] ?? this.#derive(mark, output)]));
  }

  #derive(mark: Mark, output: unknown): string {
    let value: unknown;
    try {
      value = this.#target.marks![mark]!(output);
    } catch (cause) {
      throw new DueqError("invalid_input", `its ${mark} function threw: ${messageOf(cause)}`, {
        field: "input",
        cause,
      });
    }
    return name(value, mark);
  }

  #assemble(header: string, payload: string, marks: Partial<Record<Mark, string>> | undefined): NewJob {
    const plain = header === this.#header ? this.#plain : undefined;
    return { header, payload, plain, mark: marks && JSON.stringify(marks), unique: marks?.unique_key !== undefined };
  }

  #refuse(error: unknown, position: number | undefined): never {
    throw prefixError(
      position === undefined ? this.#target.label : `${this.#target.label}, at index ${position}`,
      error,
    );
  }
}
