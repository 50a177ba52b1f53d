// A job must be suspended only for what its handler still waits for, and a plain promise cannot tell whether anything does.

type Callback = ((value: never) => unknown) | null | undefined;

/** A resolve or reject function that the engine made. Promise.race, any and all each give one to all their members. */
interface Resolver {
  /** How many watched promises were given it, and how many of those are still pending. */
  members: number;
  pending: number;
  called: boolean;
}

/** One call of `then`. */
interface Subscription {
  onFulfilled: Callback;
  resolve: Resolver | undefined;
  reject: Resolver | undefined;
  /** What `then` gave back. */
  next: WatchedPromise<unknown>;
  /** It was made by Promise.race, any, all or allSettled. */
  combinator: boolean;
  /** It was made by Promise.race or Promise.any. Known only where `detectsRaces` is set. */
  racing: boolean;
}

const resolvers = new WeakMap<object, Resolver>();

/**
 * A promise that knows who is subscribed to it. `await` reads a promise's `constructor`, and everything else calls its
 * `then`. When in doubt, as behind an async function, it says that it is still awaited.
 */
export class WatchedPromise<T> extends Promise<T> {
  /** Makes `enterRaces` work, at the cost of a stack trace for each subscription. */
  detectsRaces = false;
  readonly #onSubscribe: () => void;
  readonly #subscriptions: Subscription[] = [];
  #awaits = 0;
  #justRead = false;
  #quiet = false;

  static {
    // Giving Promise makes `await` and the combinators use this very object, and not wrap it in one of their own.
    Object.defineProperty(this.prototype, "constructor", {
      get(this: WatchedPromise<unknown>): PromiseConstructor {
        if (#awaits in this && !this.#quiet) {
          this.#awaits++;
          this.#justRead = true;
          this.#onSubscribe();
        }
        return Promise;
      },
    });
  }

  constructor(executor: ConstructorParameters<typeof Promise<T>>[0], onSubscribe: () => void) {
    super(executor);
    this.#onSubscribe = onSubscribe;
  }

  /** Keeps a rejection from counting as unhandled, without counting as a subscription. */
  ignoreRejection(): void {
    this.#plainThen(undefined, () => {});
  }

  override then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    const [resolve, reject] = [enter(onFulfilled), enter(onRejected)];
    // A combinator reads the constructor and then subscribes. That read was no `await`.
    const combinator = this.#justRead && resolve !== undefined;
    if (combinator) this.#awaits--;
    this.#justRead = false;
    const racing = combinator && this.detectsRaces && IN_RACE.test(new Error().stack ?? "");
    if (resolve || reject) this.#plainThen(() => leave(resolve, reject), () => leave(reject, resolve));
    const chained = this.#plainThen(onFulfilled, onRejected);
    const next = new WatchedPromise<A | B>((resolve, reject) => chained.then(resolve, reject), this.#onSubscribe);
    this.#subscriptions.push({ onFulfilled, resolve, reject, next, combinator, racing });
    this.#onSubscribe();
    return next;
  }

  get subscribed(): boolean {
    return this.#awaits > 0 || this.#subscriptions.length > 0;
  }

  /** False if nothing has subscribed, or only races and joins that have already been decided. */
  get awaited(): boolean {
    return this.#awaits > 0 || this.#subscriptions.some((subscription) => WatchedPromise.#isLive(subscription));
  }

  /**
   * Stands for the Promise.all that it is in, if that is its only subscriber and has other pending members. Its value
   * then moves nothing on.
   */
  get join(): object | undefined {
    const [only, ...others] = this.#subscriptions;
    if (this.#awaits > 0 || others.length > 0 || only?.resolve?.members !== 1) return undefined;
    return (only.reject?.pending ?? 0) > 1 ? only.reject : undefined;
  }

  /** Whether it, or a promise chained to it, is in a race or a join whose other members are not watched. */
  get besideUnwatched(): boolean {
    return this.#subscriptions.some(({ combinator, resolve, reject, next }) =>
      combinator ? resolve!.members === 1 && reject?.members === 1 : next.besideUnwatched
    );
  }

  /**
   * Makes this promise the winner of every undecided race that it is directly in, ahead of its value, and says whether it
   * is still awaited. This also finds a race that an unwatched promise has won: a resolve function reads the `then` of
   * its argument only if it has not been called before.
   */
  enterRaces(): boolean {
    let won = false;
    for (const { racing, onFulfilled, resolve } of this.#subscriptions) {
      if (!racing || resolve!.called) continue;
      const follow = (resolve: () => void, reject: () => void): unknown => this.#plainThen(resolve, reject);
      const probe = {
        get then(): typeof follow {
          won = true;
          return follow;
        },
      };
      onFulfilled!(probe as never);
      resolve!.called = true;
    }
    return won || this.awaited;
  }

  static #isLive({ resolve, reject, next }: Subscription): boolean {
    if (resolve?.called || reject?.called) return false;
    // A callback at the end of a chain may itself be what the handler waits for.
    return !next.subscribed || next.awaited;
  }

  #plainThen<A, B>(
    onFulfilled: ((value: T) => A | PromiseLike<A>) | null | undefined,
    onRejected: ((reason: unknown) => B | PromiseLike<B>) | null | undefined,
  ): Promise<A | B> {
    this.#quiet = true;
    const chained = super.then(onFulfilled, onRejected);
    this.#quiet = false;
    return chained;
  }
}

/** The stack of a `then` that the engine's own race or any has called, as V8 and JavaScriptCore print it. */
const IN_RACE = /^.*\n.*\n\s*at (\w+\.)?(race|any) \((<anonymous>|native|unknown)/;

/** Counts one more member of a resolver. Undefined for a function that someone wrote. */
function enter(callback: Callback): Resolver | undefined {
  if (typeof callback !== "function" || callback.name !== "") return undefined;
  if (!/\{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(callback))) return undefined;
  const resolver = resolvers.get(callback) ?? { members: 0, pending: 0, called: false };
  resolvers.set(callback, resolver);
  resolver.members++;
  resolver.pending++;
  return resolver;
}

function leave(called: Resolver | undefined, other: Resolver | undefined): void {
  if (called) called.called = true;
  if (called) called.pending--;
  if (other) other.pending--;
}
