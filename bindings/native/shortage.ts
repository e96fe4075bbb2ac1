// Recognises a shortage of file descriptors. It imports nothing, because the logger uses it and also runs in browsers.

/** Whether the error says that the process, or the whole system, has too many open files. */
export function isOutOfDescriptors(error: unknown): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return code === 'EMFILE' || code === 'ENFILE';
}
