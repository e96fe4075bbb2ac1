import { SharedHeap } from 'shared-cuckoo';
import { keyOf, open, SPAN } from './plan.js';

self.onmessage = ({ data: { handle, worker } }) => {
  const { map, written } = open(SharedHeap.attach(handle));
  for (let n = written[worker].load(); ; n++) {
    map.set(keyOf(worker, n), Math.floor(n / SPAN));
    written[worker].store(n + 1);
  }
};
