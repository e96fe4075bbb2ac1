// Access to Node's modules without importing them, so that the snapshot entry also loads in a browser.

/**
 * Returns a Node module, or `undefined` if the runtime lacks it. It tests `versions.node` first, because some edge
 * runtimes have a `getBuiltinModule` that only throws.
 */
export const builtin = ((name: string) =>
  globalThis.process?.versions?.node
    ? globalThis.process.getBuiltinModule?.(name)
    : undefined) as NodeJS.Process['getBuiltinModule'];
