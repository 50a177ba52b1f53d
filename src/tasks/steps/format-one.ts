import type { Codec } from "../../codec/codec.ts";
import type { Entry } from "../../jobs/history.ts";
import type { Journal } from "./journal.ts";
import { endEntry, endTimeOf } from "./waits.ts";

/**
 * Format 1 stored no entry when a sleep or a child ended. Each step noted when its run began, and a replay put the rest in
 * between by their times. This stores the ends in that same order, so that a race which 0.1.0 decided keeps its winner.
 */
export async function recordFormatOneEndings(codec: Codec, journal: Journal, entries: Entry[]): Promise<void> {
  const ended = [...journal.history.open].filter(({ position }) => position < entries.length)
    .map((operation) => ({ operation, at: endTimeOf(journal, operation) ?? Infinity }))
    .filter(({ at }) => at < Infinity)
    .sort((a, b) => a.at - b.at);
  for (const [index, { operation, at }] of ended.entries()) {
    const nextStep = entries.findIndex((entry) => "step" in entry && entry.at! >= at);
    const order = nextStep < 0 ? undefined : nextStep - 1 + (index + 1) / (ended.length + 1);
    void journal.append(await endEntry(codec, journal, operation, order));
  }
  await journal.flushed();
}
