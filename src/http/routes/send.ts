// POST /jobs/:id/send/:topic
import { MAX_SENT_BYTES } from "../../base/limits.ts";
import { JobHandle } from "../../jobs/handle.ts";
import type { Engine } from "../../runtime/engine.ts";
import { decodeValue, parseBody, readText } from "../body.ts";
import { readJobRow } from "../job-json.ts";
import { blameServer } from "../problem.ts";

/** The body is the value, and an empty one sends none. `sent` is false when the job has ended. */
export async function sendValue(
  engine: Engine,
  id: string,
  topic: string,
  request: Request,
  unique_key: string | undefined,
): Promise<{ sent: boolean }> {
  const text = await readText(request, MAX_SENT_BYTES);
  const value = text.trim() === "" ? undefined : decodeValue(engine.codec, parseBody(text), "The body", "body");
  await engine.store.open().catch((error) => blameServer(error, engine.logger));
  const sent = await new JobHandle(engine, id, false).send(topic, value, { unique_key });
  // Throws if the job is gone.
  if (!sent) await readJobRow(engine, id);
  return { sent };
}
