import { isOpen } from "../db/transactions.ts";
import type { Environment } from "../platform/environment.ts";
import { arrayOf } from "../store/rows.ts";
import { findSecrets, hasSubjects, offerSecret, type StoredSecret } from "../store/queries/secrets.ts";
import type { Store } from "../store/store.ts";
import { DueqError, hasCode } from "../base/errors.ts";
import { once } from "../base/once.ts";
import { blind, generateKey, importKey, keyBytes, seal, type SealKey, unseal } from "./crypto.ts";

const SECRET_BINDING = ["secret"];

interface OpenedSecret {
  key: SealKey;
  text: string;
  secret: SealKey;
}

/**
 * The sealing keys, newest first. Keys and subjects are hidden under a separate secret, stored encrypted, so that a
 * rotation leaves them equal to what they were.
 */
export class Keyring {
  readonly #store: Store;
  readonly keys: () => Promise<SealKey[]>;
  #secret: SealKey | undefined;

  constructor(store: Store, environment: Environment, given: Uint8Array<ArrayBuffer>[] | undefined) {
    this.#store = store;
    this.keys = once(async () => {
      const listed = given ? [] : (await environment.text("DUEQ_KEYS"))?.split(",").filter((key) => key.trim()) ?? [];
      const bytes = given ?? listed.map((key, index) => keyBytes(key, `Key ${index + 1} of DUEQ_KEYS`));
      return await Promise.all(bytes.map(importKey));
    });
  }

  async newest(): Promise<SealKey> {
    const [key] = await this.keys();
    if (key) return key;
    const message =
      'seal is set, but there is no key. Make one with "dueq keygen", and set DUEQ_KEYS or the keys option.';
    throw new DueqError("missing_key", message, { field: "keys" });
  }

  async find(id: string): Promise<SealKey> {
    const key = (await this.keys()).find((key) => key.id === id);
    if (key) return key;
    throw new DueqError(
      "missing_key",
      `The content is sealed by the key ${id}, which is not among this process's keys.`,
    );
  }

  /** The ids of the keys, as the claim takes them. */
  async ids(): Promise<string> {
    return arrayOf((await this.keys()).map((key) => key.id));
  }

  /** How a sealed job stores a key, a unique key or a subject. */
  async hide(text: string, purpose: string, tx?: object): Promise<string> {
    return await blind(text, this.#secret ?? await (tx ? this.#establishBeside(tx) : this.establish()), purpose);
  }

  /** Every form in which this process could find a key or a subject stored. It only reads. */
  async storedForms(text: string, purpose: string): Promise<string[]> {
    const secrets = (await this.keys()).length > 0 ? await this.#opened(await findSecrets(this.#store)) : [];
    return [text, ...await Promise.all(secrets.map(({ secret }) => blind(text, secret, purpose)))];
  }

  /** The ids of the keys under which text is hidden in a form that `storedForms` cannot tell. */
  async blindSpots(): Promise<string[]> {
    const stored = await findSecrets(this.#store);
    const known = (await this.#opened(stored)).map(({ secret }) => secret.id);
    const own = (await this.keys()).map(({ id }) => id);
    return stored.filter(({ key_id, secret_id }) => !own.includes(key_id) && !known.includes(secret_id))
      .map(({ key_id }) => key_id);
  }

  /** Throws when sealed jobs have subjects that `storedForms` cannot tell, because their key is missing here. */
  async assertFindsSubjects(): Promise<void> {
    const blindSpots = await this.blindSpots();
    if (blindSpots.length === 0 || !await hasSubjects(this.#store, blindSpots)) return;
    const message =
      `Jobs sealed by the key ${[...new Set(blindSpots)].join(" or ")} were not searched, because it is ` +
      "not among this process's keys. Set DUEQ_KEYS or the keys option, and erase again.";
    throw new DueqError("missing_key", message, { field: "keys" });
  }

  /** Makes sure that each key opens the blinding secret, making one if none does. */
  readonly establish: () => Promise<SealKey> = once(() => this.establishAgain());

  /** For a store that now uses another database. */
  async establishAgain(): Promise<SealKey> {
    return this.#secret = await this.#share(undefined);
  }

  async #establishBeside(tx: object): Promise<SealKey> {
    try {
      return this.#secret = await this.#share(undefined);
    } catch (error) {
      // The embedded database has no second connection. What the transaction stores may roll back, so it is not kept.
      if (isOpen(tx) && hasCode(error, "unsupported")) return await this.#share(tx);
      throw error;
    }
  }

  /** Keys that were first used apart have a secret each. All are handed on, so that erasure still finds their jobs. */
  async #share(tx: object | undefined): Promise<SealKey> {
    await this.newest();
    const keys = await this.keys();
    while (true) {
      const stored = await findSecrets(this.#store, tx);
      const opened = await this.#opened(stored);
      const [gap] = keys.flatMap((key) =>
        opened.filter(({ text }) => !opened.some((held) => held.key === key && held.text === text))
          .map(({ text }) => ({ key, text }))
      );
      if (opened[0] && !gap) return opened[0].secret;
      // Processes in the middle of a rotation share their oldest key, so a race under it has one winner.
      const { key, text } = gap ?? { key: keys.at(-1)!, text: generateKey() };
      const taken = new Set(stored.filter(({ key_id }) => key_id === key.id).map(({ place }) => place));
      let place = 0;
      while (taken.has(place)) place++;
      const sealed = await seal(JSON.stringify(text), "encrypt", key, SECRET_BINDING);
      await offerSecret(this.#store, { key_id: key.id, place, secret_id: (await importSecret(text)).id }, sealed, tx);
    }
  }

  /** What the keys open, the oldest key first. Any producer may add a row, so one that does not open is passed over. */
  async #opened(stored: StoredSecret[]): Promise<OpenedSecret[]> {
    const opened: OpenedSecret[] = [];
    for (const key of (await this.keys()).toReversed()) {
      for (const row of stored.filter(({ key_id }) => key_id === key.id)) {
        const text = await unseal(row.secret, key, SECRET_BINDING).catch(() => undefined) as string | undefined;
        if (text) opened.push({ key, text, secret: await importSecret(text) });
      }
    }
    return opened;
  }
}

function importSecret(text: string): Promise<SealKey> {
  return importKey(keyBytes(text, "The stored secret"));
}
