import { SharedHeap } from 'shared-cuckoo';
import { calmRestless, killRestless, sendEarly } from './early.js';
import { runSingleThread } from './single.js';
import { runWithWorkers } from './threads.js';

const start = () => new Worker('./worker.js', { type: 'module' });

Object.assign(globalThis, { SharedHeap, runSingleThread, runWithWorkers: () => runWithWorkers(start) });
Object.assign(globalThis, { calmRestless, killRestless, sendEarly });
