import { validate } from "../../base/schema.ts";
import type { Core } from "../../jobs/core.ts";
import type { Asked } from "../../jobs/history.ts";
import { handleOf } from "../../jobs/producer.ts";
import { after, afterTurn, nextTurn, type Timer } from "../../platform/timers.ts";
import { DeliveryOrder } from "./delivery-order.ts";
import type { Failures } from "./failures.ts";
import type { Journal } from "./journal.ts";
import type { Request } from "./request.ts";
import { stepError } from "./rules.ts";
import { endEntry, type Ending, findEndings, isCertain, receiveEntry, suspensionFor } from "./waits.ts";

/** How long a handler that may not be waiting at all keeps its slot, to finish some quick I/O of its own. */
const LINGER_MS = 50;
/** While a step runs beside a wait, the database is asked this often whether the wait is over. */
const REFRESH_MS = 1000;
/** A handler that takes more than this to act on an outcome is only given more time in a replay. */
const TURN_MICROTASKS = 32;

/**
 * Gives a handler its outcomes, one in each turn of the event loop, so that it has acted on one before it gets the next.
 * When there is none to give and nothing is under way, it suspends the job for what the handler still awaits.
 */
export class Scheduler {
  /** By name: the requests whose outcome the handler has yet to get. */
  readonly requests: Map<string, Request> = new Map();
  readonly order: DeliveryOrder;
  /** How many outcomes have moved the handler on. */
  advances = 0;
  /** The run is to end as soon as nothing is under way, because its time is nearly up. */
  yielding = false;
  /** The handler has ended or snoozed, so nothing new may begin. */
  stopped = false;
  readonly #core: Core;
  readonly #journal: Journal;
  readonly #failures: Failures;
  readonly #onFailure: (request: Request) => void;
  readonly #work = new Map<Promise<void>, Request>();
  /** When the handler last got an outcome, and when it last asked for anything, on the clock of `performance.now()`. */
  #deliveredAt = performance.now();
  #requestedAt = 0;
  /** The handler is still acting on its last outcome, or on being called. */
  #inTurn = false;
  #running = false;
  #dirty = false;
  #timer: Timer | undefined;
  #refreshTimer: Timer | undefined;

  /** `onFailure` is told of a request just before the handler gets its failure. */
  constructor(core: Core, journal: Journal, failures: Failures, onFailure: (request: Request) => void) {
    this.#core = core;
    this.#journal = journal;
    this.#failures = failures;
    this.#onFailure = onFailure;
    this.order = new DeliveryOrder(journal.history);
    void this.#beginTurn();
  }

  /** For a request that is made now. */
  noteRequest(): Asked {
    this.#requestedAt = performance.now();
    return { after: this.order.last, lag: this.#inTurn ? undefined : Math.ceil(this.#requestedAt - this.#deliveredAt) };
  }

  /** Keeps the job from being suspended until `action` is done. If that throws, the handler gets the error, unrecorded. */
  work(request: Request, action: () => Promise<unknown>): void {
    request.working = true;
    const working = (async (): Promise<void> => {
      try {
        await action();
      } catch (error) {
        request.thrown = { error };
        this.order.add(request);
      }
    })().then(() => {
      this.#work.delete(working);
      request.working = false;
      this.wake();
    });
    this.#work.set(working, request);
    this.wake();
  }

  /** Resolves when the work of the requests that `matters` picks has been stored. */
  async finish(matters: (request: Request) => boolean): Promise<void> {
    this.clearTimers();
    this.wake();
    await Promise.all([...this.#work].filter(([, request]) => matters(request)).map(([working]) => working));
    await this.#journal.flushed();
  }

  clearTimers(): void {
    clearTimeout(this.#timer);
    clearTimeout(this.#refreshTimer);
    this.#refreshTimer = undefined;
  }

  /** Something has changed, so look again in the next turn. */
  readonly wake = (): void => {
    this.#dirty = true;
    if (!this.#running) void this.#run();
  };

  async #run(): Promise<void> {
    this.#running = true;
    while (this.#dirty) {
      await nextTurn();
      this.#dirty = false;
      clearTimeout(this.#timer);
      if (this.#journal.active) await this.#advance();
    }
    this.#running = false;
  }

  /** The turn is counted in microtasks, because quick I/O can complete before the event loop's next immediate. */
  async #beginTurn(): Promise<void> {
    this.#inTurn = true;
    for (let hops = 0; hops < TURN_MICROTASKS; hops++) await undefined;
    this.#inTurn = false;
  }

  get #live(): boolean {
    return this.#journal.active && !this.stopped;
  }

  async #advance(): Promise<void> {
    if (this.stopped) {
      // A running step's body may await the promise of another step.
      const next = this.#work.size > 0 ? this.order.take() : undefined;
      return next && await this.#deliver(next.deliver);
    }
    const next = this.order.next(performance.now() - this.#deliveredAt, this.#work.size > 0);
    if (next === "wait for work") return;
    if (next && "waitMs" in next) return this.#wakeIn(next.waitMs);
    if (next && "move" in next) return await this.#move(next.move, next.order);
    if (next) return await this.#deliver(next.deliver);
    const waits = [...this.requests.values()].filter(({ operation, working }) =>
      operation && !operation.outcome && !working
    );
    const endings = this.yielding ? [] : findEndings(this.#journal, waits);
    if (endings.length > 0) return await this.#record(endings);
    const awaited = waits.filter(({ promise }) => promise.awaited);
    if (this.#work.size === 0 && !this.#journal.writing) return await this.#suspend(awaited);
    if (awaited.length > 0) this.#refreshTimer ??= after(REFRESH_MS, () => this.#refresh());
  }

  async #move(request: Request, order: number): Promise<void> {
    await this.#journal.append({ json: JSON.stringify({ move: request.name, order }) });
    this.order.add(request);
  }

  async #deliver(request: Request): Promise<void> {
    let outcome = await this.#outcomeOf(request).then((value) => ({ value }), (error) => ({ error }));
    if (!this.#journal.active) return;
    const { operation } = request;
    this.#failures.nextOutcome();
    if (operation?.outcome?.error) outcome = { error: this.#failures.give(operation, request.thrown) };
    this.requests.delete(request.name);
    this.order.delivered(request);
    if ("error" in outcome || !request.promise.join) this.advances++;
    this.#deliveredAt = performance.now();
    this.#dirty = true;
    void this.#beginTurn();
    if ("value" in outcome) return request.resolve(outcome.value);
    this.#onFailure(request);
    request.reject(outcome.error);
  }

  /** The first run gets what a replay would get: what was stored, decoded. */
  async #outcomeOf({ kind, name, operation, thrown, receive }: Request): Promise<unknown> {
    const outcome = operation?.outcome;
    if (!outcome) throw thrown!.error;
    const { codec } = this.#core;
    if (outcome.error || kind === "sleep") return undefined;
    if (kind === "start") return handleOf(this.#core, operation.job!);
    if (kind === "call") return outcome.in_child && await this.#journal.resultOf(operation.job!);
    if (kind === "step") return codec.decode(outcome.value);
    if (outcome.sent === undefined) return null;
    if (outcome.value !== undefined) return { value: codec.decode(outcome.value) };
    const sent = this.#journal.sentValue(outcome.sent);
    if (sent) return { value: await validate(receive!.input, codec.decode(sent.value)) };
    this.#journal.fail(stepError(kind, name, "took a value that can no longer be read"));
  }

  /** Stores the earliest endings. Whether a receive takes its value depends on all before it, so that goes alone. */
  async #record(endings: Ending[]): Promise<void> {
    const { codec } = this.#core;
    if (endings[0]!.value) return await this.#receive(endings[0]!);
    for (const { request, value } of endings) {
      if (value) break;
      if (request.retry) this.work(request, request.retry);
      else {
        const entry = await endEntry(codec, this.#journal, request.operation!);
        this.work(request, () => this.#journal.append(entry));
      }
    }
  }

  async #receive({ request, value }: Ending): Promise<void> {
    const journal = this.#journal;
    // An outcome that is on its way comes first, and may win a race against this receive. Its arrival wakes this again.
    if (journal.writing) return;
    const entry = await receiveEntry(this.#core.codec, journal, request, value!);
    this.#dirty = true;
    if (entry.taken && (journal.writing || !this.order.empty || !this.#live || !request.promise.enterRaces())) return;
    this.work(request, () => journal.append(entry));
  }

  async #suspend(waits: Request[]): Promise<void> {
    const journal = this.#journal;
    if (!this.yielding) {
      if (waits.length === 0) return;
      const lingerMs = Math.max(isCertain(waits, this.advances) ? 0 : LINGER_MS, journal.patienceMs);
      const leftMs = Math.max(this.#deliveredAt, this.#requestedAt) + lingerMs - performance.now();
      if (leftMs > 0 && !journal.interrupted) return this.#wakeIn(leftMs);
    }
    const confirming = this.yielding ? undefined : this.#failures.confirm();
    // Each write wakes this again.
    if (confirming) return void await confirming;
    this.clearTimers();
    if (this.yielding) journal.handBack();
    else journal.suspend(suspensionFor(journal, waits, this.advances));
  }

  async #refresh(): Promise<void> {
    if (this.#live) await this.#journal.refresh();
    this.#refreshTimer = undefined;
    afterTurn(this.wake);
  }

  #wakeIn(ms: number): void {
    this.#timer = after(ms, this.wake);
  }
}
