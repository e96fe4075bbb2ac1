import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

const SIDE = new URL('./side.js', import.meta.url);
/** Time for both sides to hear when to start. */
const NOTICE_NS = 3_000_000n;

/** Two processes that work on `place`, as `openStore` takes it; or two workers, if it is a handle. */
export async function startPair(place) {
  const sides = [0, 1].map(() => (place.handle ? new Worker(SIDE) : fork(SIDE, { serialization: 'advanced' })));
  const ended = sides.map((side) => once(side, 'exit'));
  const ask = async (index, ...message) => {
    const side = sides[index];
    (side.postMessage ?? side.send).call(side, message);
    const [reply] = await Promise.race([once(side, 'message'), ended[index]]);
    if (typeof reply !== 'object' || reply === null) throw new Error(`A side has ended with ${reply}`);
    return reply.result;
  };
  for (const index of [0, 1]) await ask(index, 'open', place);
  return {
    idle: () => ask(0, 'idle'),
    /** Each side does `count` operations. They are timed from a common start to the last end. */
    async run(job) {
      await Promise.all([0, 1].map((side) => ask(side, 'prepare', { ...job, side })));
      const start = process.hrtime.bigint() + NOTICE_NS;
      const results = await Promise.all([0, 1].map((side) => ask(side, 'run', start)));
      const ms = Math.max(...results.map(({ end }) => Number(end - start) / 1e6));
      return { answer: results[0].answer + results[1].answer, ms };
    },
    async close() {
      for (const side of sides) (side.terminate ?? side.kill).call(side);
      await Promise.allSettled(ended);
    },
  };
}
