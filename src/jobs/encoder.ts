import type { NewJob } from "../store/queries/enqueue.ts";
import { type DueqError, prefixError } from "../base/errors.ts";
import { checkMeta, type Meta } from "../base/meta.ts";
import { validate } from "../base/schema.ts";
import { Envelope } from "../sealing/envelope.ts";
import type { Core } from "./core.ts";
import { callEnqueueHooks, type EnqueueHook } from "./hooks.ts";
import { deriveKey, type InputRules, JOB_KEYS, type JobKeyName } from "./input-rules.ts";
import { contradictionIn, type EnqueueSettings } from "./options.ts";

type JobKeys = Partial<Record<JobKeyName, string>>;
/** Undefined for a job without `meta`. */
type MetaJson = string | undefined;

/** Where jobs go: a task, or a queue of plain messages. */
export interface Target extends InputRules {
  /** How errors name it, such as `Task "receipt"`. */
  readonly label: string;
  readonly queue: string;
  readonly task: string | null;
  readonly settings: Omit<EnqueueSettings, JobKeyName | "tx">;
  /** Whether limits may apply, so that even a job without a key must be counted. */
  readonly limited?: boolean;
}

/** Validates, encodes and seals inputs for one target under one set of options. */
export class JobEncoder {
  readonly #core: Core;
  readonly #target: Target;
  readonly #settings: EnqueueSettings;
  /** The members that the jobs share, other than `meta` and the seal. */
  readonly #header: string;
  readonly #meta: Meta | undefined;
  /** Why no job can be made under these options. */
  readonly #contradiction: DueqError | undefined;
  /** Jobs with the same `meta` get the same envelope, and so can share a group. */
  #sealedMeta: { json: string; sealed: Promise<string> | string } | undefined;
  #lastSealed: { meta: MetaJson; envelope: Envelope; header: string } | undefined;
  /** The job keys that the call gives or the target derives. */
  readonly #keyNames: JobKeyName[];
  readonly #plain: NewJob["plain"];
  readonly #hooks: readonly EnqueueHook[] | undefined;

  /** `hooks` stand in for those of the Dueq's middleware. */
  constructor(core: Core, target: Target, settings: EnqueueSettings, hooks?: readonly EnqueueHook[]) {
    this.#hooks = hooks;
    this.#core = core;
    this.#target = target;
    this.#settings = settings;
    const { tx: _tx, key: _key, unique_key: _unique, subject: _subject, meta, inherited, ...shared } = {
      ...target.settings,
      ...settings,
    };
    // A call that asks to keep the holder does without the task's limit on replacing it.
    if (settings.on_duplicate === "keep") shared.max_delay = settings.max_delay;
    if (meta || inherited) this.#meta = { ...inherited, ...target.settings.meta, ...settings.meta };
    const { queue, task } = target;
    const validated = target.input !== undefined;
    const essentials = { queue, task, validated: validated || null };
    this.#header = membersOf({ ...essentials, key: target.limited ? "" : null, ...shared });
    this.#keyNames = JOB_KEYS.filter((keyName) => settings[keyName] ?? target.jobKeys?.[keyName]);
    this.#contradiction = contradictionIn(shared, this.#keyNames.includes("unique_key") && !settings.idempotent);
    if (task && this.#keyNames.length === 0 && this.#header === membersOf(essentials)) {
      this.#plain = { validated };
    }
  }

  /** A promise only where the schema, a middleware or the seal needs one. `position` names an input of a list in errors. */
  encode(input: unknown, position?: number): NewJob | Promise<NewJob> {
    try {
      if (this.#contradiction) throw this.#contradiction;
      // The input is stored as it was given, so that the schema's transforms reach the handler once.
      const payload = this.#core.codec.encode(input, "input");
      const output = validate(this.#target.input, input);
      const meta = output instanceof Promise ? output.then(() => this.#metaFor(input)) : this.#metaFor(input);
      if (!(meta instanceof Promise) && !this.#target.seal) {
        return this.#assemble(this.#headerWith(meta), payload, this.#jobKeys(output));
      }
      const job = this.#sealedLikeLast(payload, meta) ?? this.#encodeAsync(payload, output, meta);
      return job instanceof Promise ? job.catch((error) => this.#refuse(error, position)) : job;
    } catch (error) {
      return this.#refuse(error, position);
    }
  }

  /** The JSON of a job's `meta`, once the middleware has seen the job. */
  #metaFor(input: unknown): MetaJson | Promise<MetaJson> {
    const { queue, task } = this.#target;
    const hooks = this.#hooks ?? this.#core.middleware.enqueue;
    if (hooks.length === 0 || task === null) return metaJson(this.#meta);
    const job = { queue, task, input, meta: { ...this.#meta } };
    return callEnqueueHooks(hooks, job)?.then(() => metaJson(job.meta)) ?? metaJson(job.meta);
  }

  /** Without keys to hide, a job needs nothing but the envelope and the header of the last, if its `meta` is the same. */
  #sealedLikeLast(payload: string, meta: MetaJson | Promise<MetaJson>): NewJob | Promise<NewJob> | undefined {
    const last = this.#lastSealed;
    if (!last || last.meta !== meta || this.#keyNames.length > 0) return undefined;
    const sealed = last.envelope.seal(payload, "payload");
    if (typeof sealed === "string") return this.#assemble(last.header, sealed, undefined);
    return sealed.then((text) => this.#assemble(last.header, text, undefined));
  }

  async #encodeAsync(payload: string, output: unknown, pendingMeta: MetaJson | Promise<MetaJson>): Promise<NewJob> {
    const meta = await pendingMeta;
    const jobKeys = this.#jobKeys(await output);
    const { queue, task, seal } = this.#target;
    if (!seal) return this.#assemble(this.#headerWith(meta), payload, jobKeys);
    const { keyring } = this.#core;
    const sealKey = await keyring.newest();
    for (const keyName of this.#keyNames) {
      jobKeys![keyName] = await keyring.hide(jobKeys![keyName]!, keyName, this.#settings.tx);
    }
    const envelope = new Envelope(seal, sealKey, { queue, task, id: 0 });
    const header = `${this.#headerWith(meta && await this.#sealMeta(envelope, meta))},"key_id":"${sealKey.id}"`;
    this.#lastSealed = { meta, envelope, header };
    return this.#assemble(header, await envelope.seal(payload, "payload"), jobKeys);
  }

  #sealMeta(envelope: Envelope, json: string): Promise<string> | string {
    if (this.#sealedMeta?.json !== json) this.#sealedMeta = { json, sealed: envelope.seal(json, "meta") };
    return this.#sealedMeta.sealed;
  }

  #headerWith(meta: MetaJson): string {
    return meta ? `${this.#header},"meta":${meta}` : this.#header;
  }

  #jobKeys(output: unknown): JobKeys | undefined {
    if (this.#keyNames.length === 0) return undefined;
    const jobKeys: JobKeys = {};
    for (const name of this.#keyNames) jobKeys[name] = this.#settings[name] ?? deriveKey(this.#target, name, output);
    return jobKeys;
  }

  #assemble(header: string, payload: string, jobKeys: JobKeys | undefined): NewJob {
    return {
      queue: this.#target.queue,
      task: this.#target.task,
      header,
      payload,
      plain: header === this.#header ? this.#plain : undefined,
      jobKeys: jobKeys && JSON.stringify(jobKeys),
      unique: jobKeys?.unique_key && `${this.#target.queue}\0${this.#target.task ?? ""}\0${jobKeys.unique_key}`,
    };
  }

  #refuse(error: unknown, position: number | undefined): never {
    throw prefixError(
      position === undefined ? this.#target.label : `${this.#target.label}, at index ${position}`,
      error,
    );
  }
}

/** Its parts were checked, but together they may be too large. */
function metaJson(meta: Meta | undefined): MetaJson {
  const json = meta && JSON.stringify(checkMeta(meta));
  return json === "{}" ? undefined : json;
}

/** An object's JSON without its braces, and without the members that are null. */
function membersOf(object: object): string {
  return JSON.stringify(object, (_, value) => value ?? undefined).slice(1, -1);
}
