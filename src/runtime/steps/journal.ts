import { DueqError, hasCode, messageOf } from "../../base/errors.ts";
import { type Entry, History, type PlacedEntry } from "../../jobs/history.ts";
import { afterTurn } from "../../platform/timers.ts";
import type { Envelope } from "../../sealing/envelope.ts";
import { reserveIds } from "../../store/queries/attempts.ts";
import { type EntryRow, type News, readNews } from "../../store/queries/entries.ts";
import { recordFormatOneEndings } from "../../tasks/steps/format-one.ts";
import {
  type ChildEnd,
  type Journal,
  never,
  type NewEntry,
  type SentValue,
  type Suspension,
} from "../../tasks/steps/journal.ts";
import { type Attempt, RELEASE } from "../attempt.ts";
import type { LoopContext } from "../loop-context.ts";
import { Children } from "./children.ts";
import { EntryQueue } from "./entry-queue.ts";
import { Inbox } from "./inbox.ts";
import type { ParkedRun } from "./parked-runs.ts";
import { persist } from "./persist.ts";
import { postponement, resumeEarly } from "./suspension.ts";

/** A run with this many entries is parked when it is suspended. A shorter one is quick to replay. */
const PARK_FROM_ENTRIES = 32;
/** Added to twice the time that a handler took to go on by itself, for how long the next run waits for it. */
const EXTRA_PATIENCE_MS = 1000;

/** `asked` are the children whose rows were asked for. */
type ReadNews = News & { asked: number[] };

/** The journal of a job that has entries: that of its parked run, brought up to date, or else a new one. */
export async function openJournal(loop: LoopContext, attempt: Attempt, envelope: Envelope): Promise<StoredJournal> {
  const parked = loop.parkedRuns.take(attempt.id) as StoredJournal | undefined;
  if (parked && await parked.catchUp(attempt, envelope)) return parked;
  const journal = new StoredJournal(loop, attempt);
  await journal.load(envelope);
  return journal;
}

/** A job's entries and children in the database, for one run of its handler. */
export class StoredJournal implements Journal, ParkedRun {
  readonly history: History = new History();
  /** The attempt that the run belongs to now. A parked run goes on in a later one. */
  attempt: Attempt;
  now: number;
  onChange: Journal["onChange"] = () => {};
  readonly #loop: LoopContext;
  readonly #queue: EntryQueue;
  readonly #children: Children;
  readonly #inbox = new Inbox();
  #refreshing: Promise<void> = Promise.resolve();
  #nextRefresh: Promise<void> | undefined;
  /** Set from a suspension until the handler has been seen to go on by itself. */
  #suspendedAt: number | undefined;
  #resuming: Attempt | undefined;
  #failing = false;

  constructor(loop: LoopContext, attempt: Attempt) {
    this.#loop = loop;
    this.attempt = attempt;
    this.now = attempt.claim.databaseTime;
    this.#queue = new EntryQueue(loop, this);
    this.#children = new Children(loop.engine);
  }

  get active(): boolean {
    return this.attempt.outcome === undefined && !this.#failing;
  }

  get interrupted(): boolean {
    return this.attempt.interruption !== undefined;
  }

  get signal(): AbortSignal {
    return this.attempt.signal;
  }

  get patienceMs(): number {
    return this.attempt.row?.waiting?.patience ?? 0;
  }

  get writing(): boolean {
    return this.#queue.writing;
  }

  /** Reads all that earlier runs stored. */
  async load(envelope: Envelope): Promise<void> {
    const { attempt } = this;
    const inRow = await Promise.all(
      attempt.row!.steps!.map((step, position) => envelope.open(step, `step ${position}`)),
    ) as Entry[];
    inRow.forEach((entry, position) => this.apply({ entry, position }));
    const news = await this.#read(attempt);
    await this.#takeEntries(attempt, envelope, await this.#open(news.entries, envelope), news);
    this.history.reopenUnconfirmed();
    attempt.envelope = envelope;
    if (inRow.length > 0) await recordFormatOneEndings(this.#loop.engine.codec, this, inRow);
  }

  /** Prepares a parked run to go on in `attempt`. False if it cannot, because another run has failed or the input has changed. */
  async catchUp(attempt: Attempt, envelope: Envelope): Promise<boolean> {
    void attempt.ended().then(() => this.attempt !== attempt && this.drop());
    if (attempt.number !== this.attempt.number || attempt.definition !== this.attempt.definition) return false;
    if (JSON.stringify(attempt.payload) !== JSON.stringify(this.attempt.payload)) return false;
    const news = await this.#read(attempt);
    const entries = await this.#open(news.entries, envelope);
    if (entries.some(({ entry }) => "error" in entry || "forget" in entry)) return false;
    await this.#takeEntries(attempt, envelope, entries, news);
    this.#resuming = attempt;
    return true;
  }

  /** Lets a parked handler go on. False for a new journal, whose handler has yet to be called. */
  resume(): boolean {
    const attempt = this.#resuming;
    if (!attempt) return false;
    attempt.inheritSignal(this.attempt);
    this.attempt = attempt;
    this.#resuming = this.#suspendedAt = undefined;
    this.onChange();
    return true;
  }

  drop(): void {
    // The signal cuts a handler's own I/O short, and also ends a handler that only waits for it. The two look the same, so
    // going on because of the signal takes one suspension back, and not the next, which has allowed time for that I/O.
    if (this.attempt.watchesSignal && this.patienceMs > 0) {
      const suspendedAt = this.#suspendedAt;
      this.#suspendedAt = undefined;
      afterTurn(() => this.#suspendedAt = suspendedAt);
    }
    this.attempt.abort(suspended());
  }

  /** Calls that are made before a read begins share it. */
  refresh(): Promise<void> {
    return this.#nextRefresh ??= this.#refreshing = this.#refreshing.then(async () => {
      this.#nextRefresh = undefined;
      const { attempt } = this;
      const news = await this.#read(attempt);
      await this.#takeNews(attempt.envelope, news).catch((error) => {
        // The child counts as unfinished, and the next run is left to a worker that has its key.
        if (!hasCode(error, "missing_key")) throw error;
      });
      this.onChange();
    });
  }

  append(entry: NewEntry): Promise<void> {
    return this.#queue.append(entry);
  }

  flushed(): Promise<void> {
    return this.#queue.flushed();
  }

  apply(placed: PlacedEntry): void {
    const changed = this.history.apply({ stored_at: this.now, ...placed });
    for (const operation of changed) {
      if (operation.kind === "call" && "calls" in placed.entry) this.#children.unfinished.add(operation.job!);
      this.onChange(operation);
    }
    if (changed.length === 0) this.onChange();
  }

  reserveIds(count: number): Promise<number[]> {
    return this.persist(() => reserveIds(this.#loop.engine.store, count));
  }

  persist<T>(action: () => Promise<T> | T): Promise<T> {
    return persist(this.#loop.engine, this.attempt, action);
  }

  endOf(child: number): ChildEnd | undefined {
    return this.#children.endOf(child, this.attempt);
  }

  /** A result that cannot be read fails the job, because throwing it could send the handler down another branch. */
  async resultOf(child: number): Promise<unknown> {
    let cause = "It has been erased.";
    try {
      const result = await this.#children.resultOf(child, this.attempt);
      if (result) return result.value;
    } catch (error) {
      cause = messageOf(error);
    }
    this.fail(
      new DueqError("child_failed", `The result of the child job ${child} is needed, and cannot be read. ${cause}`),
    );
    return never();
  }

  nextValue(topic: string): SentValue | undefined {
    return this.#inbox.next(topic, this.history);
  }

  sentValue(position: number): SentValue | undefined {
    return this.#inbox.at(position);
  }

  shouldYield(ms: number): boolean {
    const { advanced, claim } = this.attempt;
    // A run that had the whole budget must try one step at least, or the job would never move.
    return this.interrupted || ((advanced || !claim.first) && this.#loop.deadlines.isShortOfTime(ms));
  }

  handBack(): void {
    const { interruption, advanced } = this.attempt;
    // Otherwise this loop would claim the job again at once.
    if (!interruption) this.#loop.deadlines.close(performance.now());
    // A step that was stored after the signal has still moved the job on.
    this.attempt.end(
      !interruption || (interruption.kind === "stall" && advanced) ? RELEASE : interruption,
      suspended(),
    );
  }

  suspend(suspension: Suspension): void {
    const { attempt, interrupted } = this;
    attempt.end(postponement(attempt, suspension, this.#children.unfinished, this.#inbox.count));
    this.#suspendedAt = performance.now();
    const worthKeeping = suspension.uncertain || this.history.length >= PARK_FROM_ENTRIES;
    // Middleware has ended with this run, and may have closed what it gave the handler.
    const isWrapped = this.#loop.engine.middleware.run.length > 0;
    if (worthKeeping && !interrupted && !isWrapped) this.#loop.parkedRuns.park(attempt.id, this);
    else this.drop();
  }

  undoSuspension(): void {
    if (this.#suspendedAt === undefined) return;
    const tookMs = performance.now() - this.#suspendedAt + this.patienceMs;
    this.#suspendedAt = undefined;
    void resumeEarly(this.#loop.engine, this.attempt, Math.ceil(2 * tookMs + EXTRA_PATIENCE_MS));
  }

  fail(error: DueqError): void {
    const { attempt } = this;
    this.#failing = true;
    // The message may hold the name of a step, which an encrypted job hides.
    void Promise.resolve(attempt.envelope.sealError(error)).then((sealed) =>
      attempt.end({ kind: "fail", error: sealed, cause: error, final: true }, error)
    );
  }

  warn(message: string): void {
    const { definition, id, envelope } = this.attempt;
    const shown = envelope.mode === "encrypt"
      ? "a call was refused, or a sent value passed over. Its timeline says why."
      : message;
    this.#loop.engine.logger.warn(`${definition.label}: job ${id}, ${shown}`);
  }

  async #read(attempt: Attempt): Promise<ReadNews> {
    const { engine } = this.#loop;
    const from = { step: this.history.length, sent: this.#inbox.count };
    const asked = [...this.#children.unfinished];
    return { ...await persist(engine, attempt, () => readNews(engine.store, attempt.claimedRow, from, asked)), asked };
  }

  async #open(rows: EntryRow[], envelope: Envelope): Promise<PlacedEntry[]> {
    const steps = rows.filter(({ kind }) => kind === "step");
    if (steps.some(({ position }, index) => position !== this.history.length + index)) {
      throw new DueqError("invalid_payload", "Some of the job's stored steps are missing.");
    }
    return await Promise.all(steps.map(async ({ content, ...row }) => (
      { ...row, entry: await envelope.open(JSON.parse(content), `step ${row.position}`) as Entry }
    )));
  }

  /** Takes in what other runs stored. Children that those entries name were not asked for, and take a second read. */
  async #takeEntries(attempt: Attempt, envelope: Envelope, entries: PlacedEntry[], news: ReadNews): Promise<void> {
    for (const entry of entries) this.apply(entry);
    const complete = this.#children.unfinished.size === news.asked.length;
    await this.#takeNews(envelope, complete ? news : await this.#read(attempt));
  }

  /** Takes in the sent values, the children and the time. Throws `missing_key` for a child that it cannot open. */
  async #takeNews(envelope: Envelope, news: ReadNews): Promise<void> {
    for (const row of news.entries) {
      if (row.kind !== "sent" || await this.#inbox.add(row, envelope)) continue;
      this.warn(`the sent value number ${row.position + 1} cannot be read, and is passed over.`);
    }
    const missingKey = await this.#children.update(news.asked, news.children, news.now);
    this.now = Math.max(this.now, news.now);
    if (missingKey) throw missingKey;
  }
}

function suspended(): DueqError {
  return new DueqError("interrupted", "The job is suspended, so this run ends here.");
}
