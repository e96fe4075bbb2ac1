// The contract over processes. The arguments: a folder for the heaps; who does a process's work, which is `main` for
// its main thread, `handle` for a worker that is given the handle, or `name` for one that opens the heap itself; and
// the command that runs the other processes.

import { spawn } from 'node:child_process';
import process from 'node:process';
import { fileURLToPath } from 'node:url';
import { openHeap } from 'shared-cuckoo/processes';
import { runSingleThread } from './single.js';
import { runWithWorkers } from './threads.js';

const [directory, who, command, ...flags] = process.argv.slice(2);
const program = fileURLToPath(new URL('./other-process.js', import.meta.url));
let heaps = 0;
const open = (options) => openHeap(`heap-${++heaps}`, { ...options, directory });

/** As much of a Worker as the contract uses. */
function startProcess() {
  const listeners = {};
  let child;
  return {
    once(event, listener) {
      listeners[event] = listener;
      return this;
    },
    postMessage({ task, argument }) {
      const job = JSON.stringify({ name: `heap-${heaps}`, directory, who, task, argument });
      child = spawn(command, [...flags, program, job], { stdio: ['ignore', 'pipe', 'inherit'] });
      let output = '';
      child.stdout.on('data', (text) => {
        output += text;
      });
      // The process must end by itself.
      child.on('close', (code, signal) =>
        listeners.message(code === 0 ? output.trim() : `${signal ?? code} ${output}`),
      );
    },
    terminate: () => child.kill('SIGKILL'),
  };
}

console.log(JSON.stringify({ ...(await runSingleThread(open)), ...(await runWithWorkers(startProcess, open)) }));
