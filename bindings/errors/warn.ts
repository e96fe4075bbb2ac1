/** For trouble that has no caller to throw to. */
export function warn(message: string, ...causes: unknown[]): void {
  // The message may quote a key, which must not be taken for a format.
  console.warn('%s', `shared-cuckoo: ${message}`, ...causes);
}
