// Recognises errors of the operating system for which Node does not always have a name.

import { constants } from 'node:os';

/** Whether a write has failed because the disk, or the user's quota on it, is full. */
export function isDiskFull(error: unknown): boolean {
  const { code, errno } = (error ?? {}) as NodeJS.ErrnoException;
  // Node 20 has no code for a full quota, and gives only its negated number.
  return code === 'ENOSPC' || code === 'EDQUOT' || errno === -constants.errno.EDQUOT;
}
