import { runSingleThread } from './single.js';

Object.assign(globalThis, { runSingleThread });
