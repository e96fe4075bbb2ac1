// What snapshots need of the runtime. Nothing is imported, so that this entry also loads in a browser.

/** A Node module, where the runtime has it. Some edge runtimes have a `getBuiltinModule` that only throws. */
export const builtin = ((name: string) =>
  globalThis.process?.versions?.node
    ? globalThis.process.getBuiltinModule?.(name)
    : undefined) as NodeJS.Process['getBuiltinModule'];
