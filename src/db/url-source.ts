import { parseUrl, type Target } from "./url.ts";

/** The caller's `url` function, which is asked once for each new connection so that a login can rotate. */
export class UrlSource {
  /** The latest answer. */
  latest: Target;
  readonly #ask: () => Promise<string>;
  /** An answer that no connection has used yet. */
  #unused: Promise<Target> | undefined;

  constructor(first: string, ask: () => Promise<string>) {
    this.#ask = ask;
    this.latest = { ...parseUrl(first), source: this };
    this.#unused = Promise.resolve(this.latest);
  }

  /** Brings `latest` up to date, and keeps that answer for the next connection. */
  async refresh(): Promise<void> {
    const answer = this.#unused ??= this.take();
    try {
      await answer;
    } catch (error) {
      if (this.#unused === answer) this.#unused = undefined;
      throw error;
    }
  }

  /** The answer for one connection. */
  async take(): Promise<Target> {
    const unused = this.#unused;
    this.#unused = undefined;
    if (unused) return await unused;
    this.latest = { ...parseUrl(await this.#ask()), source: this };
    return this.latest;
  }
}
