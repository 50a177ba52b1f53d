// Bytes to text, for every file that the command line reads.
import { readBytes } from "./files.ts";
import { DueqError, messageOf } from "../base/errors.ts";

type Source<T> = AsyncIterable<T> | Iterable<T>;

/** "-" is standard input. */
export async function* readText(path: string): AsyncGenerator<string> {
  try {
    yield* decodeText(readBytes(path));
  } catch (error) {
    throw error instanceof DueqError ? error : new DueqError("invalid_input", `cannot be read: ${messageOf(error)}`);
  }
}

/** Reads UTF-8 and UTF-16, with or without a byte-order mark. A legacy code page is refused, never guessed. */
export async function* decodeText(source: Source<Uint8Array>): AsyncGenerator<string> {
  let decode: ReturnType<typeof decoderFor> | undefined;
  let head = new Uint8Array();
  for await (const bytes of source) {
    if (decode) {
      yield decode(bytes, true);
      continue;
    }
    // The first four bytes tell the encoding.
    head = concat(head, bytes);
    if (head.length < 4) continue;
    decode = decoderFor(head);
    yield decode(head, true);
  }
  yield decode ? decode(new Uint8Array(), false) : decoderFor(head)(head, false);
}

function decoderFor(head: Uint8Array): (bytes: Uint8Array, stream: boolean) => string {
  const encoding = encodingOf(head);
  const strict = new TextDecoder(encoding, { fatal: true });
  // The strict decoder does not tell where it failed.
  const lenient = new TextDecoder(encoding);
  let line = 1;
  return (bytes, stream) => {
    const text = lenient.decode(bytes, { stream });
    try {
      strict.decode(bytes, { stream });
    } catch {
      line += lineFeeds(text.split("\ufffd")[0]!);
      throw new DueqError("invalid_input", `line ${line} is not ${encoding.toUpperCase()}. Save the file as UTF-8.`);
    }
    line += lineFeeds(text);
    return text;
  };
}

/** Without a mark, the zero half of the first character, which is ASCII in JSON and in .env, gives UTF-16 away. */
function encodingOf([first, second, third, fourth]: Uint8Array): string {
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    throw new DueqError("invalid_input", "is UTF-32, or is not text. Save the file as UTF-8.");
  }
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

function lineFeeds(text: string): number {
  return text.split("\n").length - 1;
}

function concat(a: Uint8Array, b: Uint8Array): Uint8Array<ArrayBuffer> {
  const both = new Uint8Array(a.length + b.length);
  both.set(a);
  both.set(b, a.length);
  return both;
}
