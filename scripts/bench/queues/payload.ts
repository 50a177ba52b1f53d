import { Buffer } from "node:buffer";

/** The task whose jobs are measured. */
export const TASK = "job";
/** In a mixed load, the task of the jobs that run one at a time for each key. */
export const LIMITED_TASK = `${TASK}-limited`;

export type Payload = { n: number; to: string };

/** With `bytes`, it carries that much random text, which does not compress. */
export function payload(n: number, bytes?: number): Payload {
  if (!bytes) return { n, to: `user${n}@example.com` };
  return { n, to: Buffer.from(crypto.getRandomValues(new Uint8Array((bytes * 3) / 4))).toString("base64") };
}

export function payloads(from: number, count: number, bytes?: number): Payload[] {
  return Array.from({ length: count }, (_, index) => payload(from + index, bytes));
}

export function* batches(total: number, size: number, bytes?: number): Generator<Payload[]> {
  for (let from = 0; from < total; from += size) {
    yield payloads(from, Math.min(size, total - from), bytes);
  }
}

export function keyOf({ n }: Payload, keys: number): string {
  return `key-${n % keys}`;
}

/** A fifth of a mixed load's jobs. */
export function isLimited({ n }: Payload): boolean {
  return n % 5 === 0;
}

/** What spreads a queue's jobs over keys, each of which runs one job at a time. */
export interface Keyed {
  /** How many keys there are. */
  keys?: number;
  /** Only the jobs that `isLimited` picks have a key. */
  mixed?: boolean;
}

export function keyIfAny(job: Payload, { keys, mixed }: Keyed): string | undefined {
  return keys && (!mixed || isLimited(job)) ? keyOf(job, keys) : undefined;
}
