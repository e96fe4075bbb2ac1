// Loads functions of the C library through the optional package koffi, for callers that can do without them.

import { closeSync, openSync } from 'node:fs';
import process from 'node:process';
import { holdOffTermination } from './loading.js';

/** A function of the C library. A pointer argument may be a typed array, a number or `null`. */
export type CFunction = (...args: unknown[]) => number;

export interface Koffi {
  load(name: null): { func(declaration: string): CFunction };
  errno(): number;
}

/** Functions of the C library, and the way to learn why the last call of one has failed. */
export interface LoadedLibc<Name extends string> {
  readonly functions: Readonly<Record<Name, CFunction>>;
  errno(): number;
}

/** More descriptors than importing koffi has open at once. */
const IMPORT_DESCRIPTORS = 8;

/** The import that is under way or has succeeded. Callers share it, because it holds a lock that is not reentrant. */
let importing: Promise<Koffi> | undefined;
const loaded = new WeakMap<object, LoadedLibc<string>>();

/** Why this runtime can never call C, or `undefined` if it may be able to. */
function obstacle(): string | undefined {
  if (process.platform !== 'linux' || !/64|s390x/.test(process.arch))
    return 'the C library is called only on 64-bit Linux';
  const { Deno } = globalThis as { Deno?: { permissions: { querySync(query: object): { state: string } } } };
  if (Deno && Deno.permissions.querySync({ name: 'ffi' }).state !== 'granted') return 'Deno lacks --allow-ffi';
  return undefined;
}

/** Throws if descriptors are short. Node remembers a failed import for good, so one that would fail must not begin. */
function checkDescriptors(): void {
  // Deno would ask the user for permission to open the file.
  if ('Deno' in globalThis) return;
  const opened: number[] = [];
  try {
    while (opened.length < IMPORT_DESCRIPTORS) opened.push(openSync('/dev/null', 'r'));
  } catch (error) {
    // Any other error, such as a sandbox's refusal of this file, says nothing about the import.
    if (['EMFILE', 'ENFILE'].includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
  } finally {
    for (const fd of opened) closeSync(fd);
  }
}

async function importKoffi(): Promise<Koffi> {
  checkDescriptors();
  const allowTermination = holdOffTermination();
  try {
    // The name is in a variable so that bundlers do not try to bundle the package.
    const name = 'koffi';
    const module = await import(/* webpackIgnore: true */ /* @vite-ignore */ name);
    return module.default ?? module;
  } finally {
    allowTermination();
  }
}

function declare(koffi: Koffi, declarations: Record<string, string>): LoadedLibc<string> {
  const allowTermination = holdOffTermination();
  try {
    const library = koffi.load(null);
    const functions = Object.entries(declarations).map(([name, declaration]) => [name, library.func(declaration)]);
    return { functions: Object.fromEntries(functions), errno: () => koffi.errno() };
  } finally {
    allowTermination();
  }
}

const firstLine = (error: unknown): string => String((error as Error).message).split('\n')[0];

/**
 * Resolves to the functions whose C prototypes are given, such as `{ sync: 'int fsync(int)' }`, or else to a clause
 * that says why they cannot all be called here. It never rejects, and succeeds only on 64-bit Linux.
 *
 * Success is remembered for each `declarations` object, so pass a constant. Failure is not, so a call that follows a
 * shortage of descriptors can succeed.
 */
export async function loadLibc<Name extends string>(
  declarations: Readonly<Record<Name, string>>,
): Promise<LoadedLibc<Name> | string> {
  const reason = obstacle();
  if (reason) return reason;
  let koffi: Koffi;
  try {
    importing ??= importKoffi();
    koffi = await importing;
  } catch (error) {
    importing = undefined;
    return `the optional package koffi did not load (${firstLine(error)})`;
  }
  try {
    const libc = loaded.get(declarations) ?? declare(koffi, declarations);
    loaded.set(declarations, libc);
    return libc;
  } catch (error) {
    return `the C library lacks a function (${firstLine(error)})`;
  }
}
