import { readCommittedValueOn, type Sql, valueOn } from "./driver.ts";
import { sqlState, wasRefused } from "./errors.ts";

const SERIALIZATION_FAILURE = "40001";

/**
 * Keeps dueq's own statements at READ COMMITTED, which its locking is written for, whatever the role's default is.
 * A pooler may refuse that as a startup parameter, and forgets a SET. So the level is sent with each statement, but only
 * once the default is known to be another.
 */
export class Isolation {
  /** Whether each statement sets the level. A serialization failure turns it on. */
  explicit = false;

  /** Runs a statement in a transaction of its own. */
  async value(
    sql: Sql,
    server: string,
    text: string,
    params: (string | null)[],
    timeoutMs: number | undefined,
    prepare = false,
  ): Promise<string | null> {
    if (!this.explicit) {
      try {
        return await valueOn(sql, server, text, params, timeoutMs, prepare);
      } catch (error) {
        if (sqlState(error) !== SERIALIZATION_FAILURE || !wasRefused(error)) throw error;
        this.explicit = true;
      }
    }
    return await readCommittedValueOn(sql, server, text, params, timeoutMs);
  }
}
