import type { JobRow, StoredError } from "../store/rows.ts";
import { describeFailure, type Failure } from "../base/failure.ts";
import { type Meta, NO_META, readMeta } from "../base/meta.ts";
import { type Binding, type Seal, seal, type SealKey, sealOf, unseal } from "./crypto.ts";
import type { Keyring } from "./keyring.ts";

/** A part of a job that is sealed by itself. Steps are numbered, so that none can take another's place. */
export type Part = "payload" | "meta" | "result" | "progress" | "error" | "log" | "sent" | `step ${number}`;
export type JobName = Pick<JobRow, "id" | "queue" | "task">;

/** Seals and opens the parts of one job, all under one key. For a job that is not sealed it changes nothing. */
export class Envelope {
  static readonly NONE: Envelope = new Envelope(undefined, undefined, { id: 0, queue: "", task: null });
  readonly mode: Seal | undefined;
  readonly key: SealKey | undefined;
  readonly #job: JobName;

  constructor(mode: Seal | undefined, key: SealKey | undefined, job: JobName) {
    this.mode = mode;
    this.key = key;
    this.#job = job;
  }

  /** The envelope of a stored job. `wanted` is the seal that its task or queue asks for today. */
  static async of(
    keyring: Keyring,
    job: JobName & Pick<JobRow, "key_id" | "payload">,
    wanted?: Seal,
  ): Promise<Envelope> {
    if (job.key_id === null && !wanted) return Envelope.NONE;
    // A job that should be sealed and is not still gets an envelope, which then refuses to open it.
    const key = job.key_id === null ? await keyring.newest() : await keyring.find(job.key_id);
    return new Envelope(wanted !== "encrypt" && sealOf(job.payload) === "sign" ? "sign" : "encrypt", key, job);
  }

  /** JSON text in, the JSON text to store out. */
  seal(json: string, part: Part): Promise<string> | string {
    return this.key ? seal(json, this.mode!, this.key, this.#binding(part)) : json;
  }

  /** Stored JSON in, the JSON inside it out. */
  open(stored: unknown, part: Part): Promise<unknown> {
    return this.key ? unseal(stored, this.key, this.#binding(part)) : Promise.resolve(stored);
  }

  async openMeta(stored: unknown): Promise<Meta> {
    return stored == null ? NO_META : readMeta(await this.open(stored, "meta"));
  }

  /** The JSON text of an entry for `errors`. */
  sealError(thrown: unknown): Promise<string> | string {
    const json = JSON.stringify(describeFailure(thrown));
    if (this.mode !== "encrypt") return json;
    return Promise.resolve(this.seal(json, "error")).then((sealed) => `{"sealed":${sealed}}`);
  }

  async openError(stored: StoredError): Promise<Failure> {
    return ("sealed" in stored ? await this.open(stored.sealed, "error") : stored) as Failure;
  }

  /** A payload and a `meta` are sealed before their job has an id. */
  #binding(part: Part): Binding {
    const { queue, task, id } = this.#job;
    return part === "payload" || part === "meta" ? [queue, task, part] : [queue, task, part, `${id}`];
  }
}
