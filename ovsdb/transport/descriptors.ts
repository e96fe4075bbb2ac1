// Keeps some file descriptors from being used for clients, so that the log, compactions and the control socket can go
// on however many clients connect. With no descriptor left, Node would also hang up on new clients without
// telling the program.

import { closeSync, openSync, readFileSync } from 'node:fs';
import process from 'node:process';
import { isOutOfDescriptors } from '../../bindings/native/shortage.js';

/** The reserve is this many descriptors, but at most a quarter of the limit. A worker thread takes several. */
const RESERVE = 32;

/**
 * Whether only the reserve is left. A new descriptor always has the lowest free number, so opening one shows that all
 * below it are taken. The limit is read each time, since it can be changed while the process runs. Only Linux shows it;
 * elsewhere there is no reserve.
 */
export function isShortOfDescriptors(): boolean {
  if (process.platform !== 'linux') return false;
  let fd: number | undefined;
  try {
    fd = openSync('/proc/self/limits', 'r');
    const limit = Number(/^Max open files +(\d+)/m.exec(readFileSync(fd, 'latin1'))?.[1] ?? Number.POSITIVE_INFINITY);
    return limit - fd < Math.min(RESERVE, limit / 4);
  } catch (error) {
    // Any other error means that /proc is missing or forbidden, which is no reason to refuse a client.
    return isOutOfDescriptors(error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
