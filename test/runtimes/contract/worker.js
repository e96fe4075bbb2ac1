import { serve } from './serve.js';

const numbers = [];

self.onmessage = async ({ data, ports }) => {
  if (typeof data !== 'number') self.postMessage(await serve(data));
  else if (numbers.push(data) && ports.length > 0) ports[0].postMessage(numbers);
};
