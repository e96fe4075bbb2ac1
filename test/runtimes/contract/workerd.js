import { SharedHeap } from 'shared-cuckoo';
import example from '../examples/edge/worker.js';
import { same } from './check.js';
import { runSingleThread } from './single.js';

const early = SharedHeap.create({ maxBytes: 2 ** 20 })
  .map('m', { key: 'u32', value: 'u32' })
  .set(1, 2);

export default {
  async test() {
    same(early.get(1), 2);
    const ask = (path) => example.fetch(new Request(`http://localhost${path}`)).json();
    await ask('/a');
    same(
      [await ask('/a'), await ask('/b')],
      [
        { path: '/a', hits: 2 },
        { path: '/b', hits: 1 },
      ],
    );
    console.log(JSON.stringify(await runSingleThread()));
  },
};
