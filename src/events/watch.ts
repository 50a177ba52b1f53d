import type { Core } from "../jobs/core.ts";
import type { Target } from "../jobs/encoder.ts";
import { installWatch } from "../store/queries/events.ts";
import { DueqError, prefixError } from "../base/errors.ts";
import { checkOptions, identifier, listOf, name, oneOf, text } from "../base/rules.ts";
import { channelName } from "./channel.ts";

export type Watch =
  & {
    name: string;
    /** As SQL spells it: `orders`, `shop.orders` or `"Orders"`. */
    table: string;
    /** Default: all three. */
    on?: ("insert" | "update" | "delete")[];
    /** Only these columns are told, and an update that changes none of them is not. */
    columns?: string[];
  }
  & ({ task: string; queue?: string } | { channel: string });

/** Columns of type bigint and numeric arrive as strings, with every digit. */
export interface Change<Row> {
  table: string;
  action: "insert" | "update" | "delete";
  /** Milliseconds since 1970, on the database's clock. */
  time: number;
  old: Row | null;
  new: Row | null;
  /** The rows did not fit a notification and hold only the primary key, or held JSON that dueq cannot carry and are null. */
  truncated?: true;
}

const WATCH_RULES = {
  name,
  table: text,
  on: listOf(oneOf("insert", "update", "delete")),
  columns: listOf(identifier),
  task: name,
  queue: name,
  channel: channelName,
};

export async function watch(
  core: Core,
  options: unknown,
  targetOf: (task: string, queue: string | undefined) => Target,
): Promise<void> {
  const checked = checkOptions("watch", options, WATCH_RULES);
  try {
    const target = checked.task === undefined ? undefined : targetOf(checked.task, checked.queue);
    if (target?.seal) throw new DueqError("unsupported", "a trigger has no key, so it cannot feed a sealed task.");
    const required = { name: name(checked.name, "name"), table: text(checked.table, "table") };
    await installWatch(core.store, { ...checked, ...required, queue: target?.queue });
  } catch (error) {
    throw prefixError("watch", error);
  }
}
