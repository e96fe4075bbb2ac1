// The paths of heap files, and the checks of who can access them. Whoever can write a heap's file can change the memory
// of every process that has it open, so no file or folder is used that another user could write or replace.

import { existsSync, lstatSync, mkdirSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { outOfRange, show, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { lacksPermissions, unsupported } from './libc.js';

const SHARED_MEMORY = '/dev/shm';
export const HEAP_SUFFIX = '.heap';
/** A file name has at most 255 bytes, and the names of a heap's pipes add a suffix to the heap's name. */
const MAX_ESCAPED_LENGTH = 200;

const userId = (): number | undefined => (lacksPermissions() ? undefined : process.geteuid?.());

export function badFile(path: string, problem: string, advice: string): HeapError {
  return new HeapError('ERR_BAD_FILE', `${JSON.stringify(path)} ${problem}. ${advice}.`);
}

/** The error for a heap's file that something other than this package has changed while processes had it open. */
export function changedInUse(path: string, change: 'overwritten' | 'cut off or extended'): HeapError {
  return badFile(path, `has been ${change} while it was in use`, 'End the processes that have it open');
}

/** Returns the `code` of a system call's error, and `undefined` for any other error. */
export const systemCode = (error: unknown): string | undefined =>
  (error as NodeJS.ErrnoException | undefined)?.syscall ? (error as NodeJS.ErrnoException).code : undefined;

/**
 * Turns a heap's name into a file name that no other name has, and that has no dot or slash. All characters but ASCII
 * letters, digits, `_` and `-` are escaped in hexadecimal.
 */
function escapeName(subject: string, name: unknown): string {
  if (typeof name !== 'string') throw wrongType(`${subject}: the name`, 'a string', name);
  const escaped = name.replace(/[^\w-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  if (escaped !== '' && escaped.length <= MAX_ESCAPED_LENGTH) return escaped;
  const wanted = `1 to ${MAX_ESCAPED_LENGTH} characters long, where all but ASCII letters, digits, "_" and "-" count as 5`;
  throw outOfRange(`${subject}: the name`, wanted, name);
}

/** Checks the arguments, and returns the absolute path of the heap's file. It does not touch the file system. */
export function heapPath(subject: string, name: unknown, directory: unknown): string {
  if (directory !== undefined && (typeof directory !== 'string' || directory === '' || directory.includes('\0')))
    throw wrongType(`${subject}: directory`, "a folder's path", directory);
  const folder = directory ?? join(SHARED_MEMORY, `shared-cuckoo-${userId() ?? 'user'}`);
  return join(resolve(folder as string), escapeName(subject, name) + HEAP_SUFFIX);
}

/** Describes the problem if a folder or file belongs to another user, or has any `forbidden` bit in its mode. */
function accessProblem({ uid, mode }: Stats, forbidden: number): string | undefined {
  if (uid !== userId()) return `belongs to user ${uid}, and this process runs as user ${userId()}`;
  return mode & forbidden ? `is open to other users (its mode is ${(mode & 0o7777).toString(8)})` : undefined;
}

/**
 * Returns whether the folder exists. Throws `ERR_BAD_FILE` unless it is a real folder that only this user can write.
 */
export function checkFolder(folder: string): boolean {
  const stats = lstatSync(folder, { throwIfNoEntry: false });
  if (!stats) return false;
  const notFolder = stats.isSymbolicLink() ? 'is a symbolic link' : stats.isDirectory() ? undefined : 'is not a folder';
  const problem = notFolder ?? accessProblem(stats, 0o022);
  if (!problem) return true;
  throw badFile(
    folder,
    problem,
    'As the directory of a heap, name a folder that only this user can write to; a missing one is made so',
  );
}

export function makeFolder(folder: string): void {
  if (checkFolder(folder)) return;
  if (folder.startsWith(`${SHARED_MEMORY}/`) && !existsSync(SHARED_MEMORY))
    throw unsupported(`there is no ${SHARED_MEMORY}`);
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw badFile(folder, `cannot be made (${systemCode(error) ?? show(error)})`, 'Give the heap another directory');
  }
  checkFolder(folder);
}

/**
 * Throws `ERR_BAD_FILE` unless the file is of that kind, has no other hard link, and is open to this user alone.
 * `stats` must have been obtained without following a symbolic link.
 */
export function checkFile(path: string, stats: Stats, kind: 'file' | 'pipe'): void {
  const isOfKind = kind === 'file' ? stats.isFile() : stats.isFIFO();
  const problem = isOfKind ? (stats.nlink > 1 ? 'has a second name' : accessProblem(stats, 0o077)) : `is not a ${kind}`;
  if (problem) throw badFile(path, problem, 'Remove it, or give the heap another name or directory');
}
