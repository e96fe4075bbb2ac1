// What `console.log` shows of a shared object, in the runtimes that let an object say.

export const INSPECT = Symbol.for('nodejs.util.inspect.custom');

export type Inspect = (value: unknown) => string;
export type InspectArguments = [depth: number, options: { depth?: number | null }, inspect?: typeof format];

declare function format(value: unknown, options: object): string;

/** `contents` is not called beyond the depth that was asked for. Showing an object never throws. */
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
    return `${title} <${(error as { code?: string } | undefined)?.code === 'ERR_CLOSED' ? 'closed' : 'unreadable'}>`;
  }
}
