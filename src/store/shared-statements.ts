import { sqlState, wasRefused } from "../db/errors.ts";
import { afterTurn } from "../platform/timers.ts";
import { isLockTimeout } from "./lock-waits.ts";
import { countFitting } from "./statement-size.ts";

/** With this many statements under way, further items gather for the next. */
const MAX_STATEMENTS = 2;
const MAX_ITEMS = 2000;

/** One kind of statement that takes a list. */
export interface ListStatement<Item, Answer> {
  /** Gives one answer for each item. */
  send(items: Item[]): Promise<Answer[]>;
  /** How many characters an item adds to the statement or to its answer. */
  sizeOf(item: Item): number;
}

interface Call<Item, Answer> {
  item: Item;
  resolve(answer: Answer): void;
  reject(error: unknown): void;
}

/** Whether the database refused a statement for its data, and so would refuse it again. */
export function blamesData(error: unknown): boolean {
  return /^(22|23|54)/.test(sqlState(error) ?? "");
}

/** Lets the items that are added at about the same time share one statement and one commit. An item at fault fails alone. */
export class SharedStatements<Item, Answer> {
  readonly #statement: ListStatement<Item, Answer>;
  readonly #waiting: Call<Item, Answer>[] = [];
  #inFlight = 0;

  constructor(statement: ListStatement<Item, Answer>) {
    this.#statement = statement;
  }

  add(item: Item): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.#waiting.push({ item, resolve, reject }) === 1) afterTurn(this.#flush);
    });
  }

  readonly #flush = (): void => {
    while (this.#waiting.length > 0 && this.#inFlight < MAX_STATEMENTS) {
      const count = countFitting(this.#waiting, ({ item }) => this.#statement.sizeOf(item), { most: MAX_ITEMS });
      void this.#sendInTurn(this.#waiting.splice(0, count));
    }
  };

  async #sendInTurn(calls: Call<Item, Answer>[]): Promise<void> {
    this.#inFlight++;
    await this.#send(calls);
    this.#inFlight--;
    this.#flush();
  }

  /** Never rejects: it settles each call. */
  async #send(calls: Call<Item, Answer>[]): Promise<void> {
    try {
      const answers = await this.#statement.send(calls.map(({ item }) => item));
      calls.forEach((call, index) => call.resolve(answers[index]!));
    } catch (error) {
      // Each half that holds the locked row would wait for it again, so all go by themselves.
      if (calls.length > 1 && isLockTimeout(error)) return calls.forEach((call) => void this.#send([call]));
      if (calls.length === 1 || !mayBlameOne(error)) return calls.forEach((call) => call.reject(error));
      // Halving finds the item at fault and spares the rest.
      await this.#send(calls.slice(0, calls.length / 2));
      await this.#send(calls.slice(calls.length / 2));
    }
  }
}

/** Its data, or an application's trigger may be one item's alone. A refusal has changed nothing. */
function mayBlameOne(error: unknown): boolean {
  return wasRefused(error) && (blamesData(error) || /^P0/.test(sqlState(error)!));
}
