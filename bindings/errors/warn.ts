// Warnings on the console.

/** Reports a problem that has no caller to be thrown to. */
export function warn(message: string, ...causes: unknown[]): void {
  // The message may quote a key, in which `%` must not be read as a format specifier.
  console.warn('%s', `shared-cuckoo: ${message}`, ...causes);
}
