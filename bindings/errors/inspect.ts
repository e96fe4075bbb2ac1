// What `console.log` shows of a shared object, in the runtimes that support Node's custom inspection.

export const INSPECT = Symbol.for('nodejs.util.inspect.custom');

export type Inspect = (value: unknown) => string;
export type InspectArguments = [depth: number, options: { depth?: number | null }, inspect?: typeof format];

declare function format(value: unknown, options: object): string;

/** Formats an object as its kind, its name and its `contents`, which is not called beyond the requested depth. */
export function display(
  kind: string,
  name: string,
  [depth, options, inspect]: InspectArguments,
  contents: (show: Inspect) => string,
): string {
  const title = `${kind} ${JSON.stringify(name)}`;
  if (depth < 0 || !inspect) return `[${title}]`;
  try {
    return `${title} ${contents((value) => inspect(value, { ...options, depth: depth ?? null }))}`;
  } catch (error) {
    // Logging an object must never throw, whatever a codec does, so any error becomes a note in the output.
    return `${title} <${(error as { code?: string } | undefined)?.code === 'ERR_CLOSED' ? 'closed' : 'unreadable'}>`;
  }
}
