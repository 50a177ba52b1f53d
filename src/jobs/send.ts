import { DueqError, prefixError } from "../base/errors.ts";
import { MAX_SENT_BYTES } from "../base/limits.ts";
import { checkOptions, name, object } from "../base/rules.ts";
import { byteLength } from "../base/text.ts";
import { sqlState } from "../db/errors.ts";
import { Envelope } from "../sealing/envelope.ts";
import { type SealOfJob, storeSentValue } from "../store/queries/entries.ts";
import { isJobId } from "../store/rows.ts";
import type { Core } from "./core.ts";

/** The content of a sent value's entry. `value` is encoded. */
export interface SentContent {
  topic: string;
  value: unknown;
  /** In a sealed job, so that a copy of the entry is not taken for a second value. */
  nonce?: string;
}

const LIMIT_EXCEEDED = "54000";

/** Stores a value for a job's `receive`. False if the job has ended or is gone. */
export async function send(core: Core, id: string, topic: unknown, value: unknown, options: unknown): Promise<boolean> {
  const { tx, unique_key } = checkOptions("send", options, { tx: object, unique_key: name });
  const members = `"topic":${JSON.stringify(name(topic, "topic"))},"value":${encodeValue(core, value)}`;
  if (!isJobId(id)) return false;
  try {
    // The first call only asks whether the job is sealed, so that a sealed job's value never travels in the clear.
    const mayBeSealed = (await core.keyring.keys()).length > 0;
    let answer = await storeSentValue(core.store, id, mayBeSealed ? {} : { content: `{${members}}`, unique_key }, tx);
    // This repeats only if a reseal has moved the job to another key in between.
    while (typeof answer === "object") {
      answer = await storeSentValue(core.store, id, await sealedFor(core, id, answer, members, unique_key, tx), tx);
    }
    if (answer === "stored") core.signals.emit("gap", "");
    return answer === "stored";
  } catch (error) {
    if (sqlState(error) !== LIMIT_EXCEEDED) throw error;
    throw new DueqError("limit_exceeded", (error as Error).message.replace("The database refused: ", ""));
  }
}

function encodeValue({ codec }: Core, value: unknown): string {
  try {
    const json = codec.encode(value, "value");
    if (byteLength(json) <= MAX_SENT_BYTES) return json;
    const message =
      `value is larger than the limit of ${MAX_SENT_BYTES} bytes. Store it elsewhere and send a reference.`;
    throw new DueqError("limit_exceeded", message, { field: "value" });
  } catch (error) {
    throw prefixError("send", error);
  }
}

async function sealedFor(
  { keyring }: Core,
  id: string,
  { signed, key_id, queue, task }: SealOfJob,
  members: string,
  unique_key: string | undefined,
  tx: object | undefined,
): Promise<Parameters<typeof storeSentValue>[2]> {
  if (key_id === null) return { content: `{${members}}`, unique_key };
  const envelope = new Envelope(signed ? "sign" : "encrypt", await keyring.find(key_id), { id, queue, task });
  return {
    content: await envelope.seal(`{${members},"nonce":"${crypto.randomUUID()}"}`, "sent"),
    unique_key: unique_key && await keyring.hide(unique_key, "unique_key", tx),
    key_id,
  };
}
