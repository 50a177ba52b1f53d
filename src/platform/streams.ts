import process from "node:process";

const ignore = (): void => {};

/** On Node a write to a closed pipe emits an error on the stream, which ends the process unless something listens. */
export function ignoreWriteErrors(name: "stdout" | "stderr"): void {
  const stream = process[name] as Partial<NodeJS.WriteStream> | undefined;
  if (stream?.listeners?.("error").includes(ignore) === false) stream.on!("error", ignore);
}
