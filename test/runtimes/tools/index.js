// The other runtimes and the packaging tools, which have a lock file of their own.

import { fileURLToPath } from 'node:url';

export * as esbuild from 'esbuild';
export { default as puppeteer } from 'puppeteer-core';
export * as vite from 'vite';

/** The path of one of their commands. */
export const tool = (name) => fileURLToPath(new URL(`./node_modules/.bin/${name}`, import.meta.url));
