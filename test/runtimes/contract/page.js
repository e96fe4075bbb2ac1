import { SharedHeap } from 'shared-cuckoo';
import { calmRestless, killRestless, sendEarly } from './early.js';
import { runSingleThread } from './single.js';
import { runWithWorkers } from './threads.js';

// These events are queued, so this also hears of what the imports did.
globalThis.violations = [];
addEventListener('securitypolicyviolation', ({ blockedURI }) => globalThis.violations.push(blockedURI));

const start = () => new Worker('./worker.js', { type: 'module' });

Object.assign(globalThis, { SharedHeap, runSingleThread, runWithWorkers: () => runWithWorkers(start) });
Object.assign(globalThis, { calmRestless, killRestless, sendEarly });
