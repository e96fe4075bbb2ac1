// Makes the methods of Node's file handles fail, or lets a test act while one is being called.

import { open } from 'node:fs/promises';
import { onTestFinished } from 'vitest';

const sample = await open(new URL(import.meta.url));
const prototype = Object.getPrototypeOf(sample);
await sample.close();

export const systemError = (code, syscall) => Object.assign(new Error(`${code}: made by a test`), { code, syscall });

/**
 * Calls `instead(proceed, handle)` in place of the method of every file handle, until the test ends or the returned
 * function is called. `proceed()` makes the real call.
 */
export function intercept(method, instead) {
  const real = prototype[method];
  async function replacement(...args) {
    return instead(() => real.apply(this, args), this);
  }
  prototype[method] = replacement;
  const restore = () => {
    if (prototype[method] === replacement) prototype[method] = real;
  };
  onTestFinished(restore);
  return restore;
}
