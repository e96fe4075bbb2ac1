import { SharedHeap } from 'shared-cuckoo';
import { keyOf, open, SPAN, WORKERS } from './plan.js';

const $ = (/** @type {string} */ selector) => document.querySelector(selector);
const format = (/** @type {number} */ number) => Math.round(number).toLocaleString('en');
const until = async (/** @type {() => boolean} */ done) => {
  while (!done()) await new Promise((resolve) => setTimeout(resolve, 10));
};

const heap = SharedHeap.create();
const { map, written } = open(heap);

/** @param {number} worker */
function start(worker) {
  const thread = new Worker(new URL('./worker.js', import.meta.url), { type: 'module' });
  thread.postMessage({ handle: heap.handle, worker });
  return thread;
}

const threads = written.map((_, worker) => start(worker));
let kills = 0;

$('button').onclick = async () => {
  $('button').disabled = true;
  await until(() => heap.stats().threads > WORKERS);
  const worker = kills++ % WORKERS;
  const line = $('ul').appendChild(document.createElement('li'));
  line.textContent = `Terminating worker ${worker + 1}…`;
  threads[worker].terminate();
  // Recovery is automatic, once the browser has really stopped the worker.
  await until(() => heap.stats().threads === WORKERS);

  const count = written[worker].load();
  const first = Math.max(0, count - SPAN);
  const keys = new Uint32Array(count - first).map((_, i) => keyOf(worker, first + i));
  const values = map.getMany(keys, new Float64Array(keys.length), -1);
  const lost = values.filter((value, i) => value < Math.floor((first + i) / SPAN)).length;
  line.textContent = `Worker ${worker + 1} was killed after ${format(count)} writes. Checked its ${format(keys.length)} keys: ${lost} lost. A new worker carries on.`;
  threads[worker] = start(worker);
  $('button').disabled = false;
};

const POINTS = 100;
const history = [];
let last = { time: performance.now(), writes: 0 };

setInterval(() => {
  const now = { time: performance.now(), writes: written.reduce((sum, counter) => sum + counter.load(), 0) };
  const rate = (1000 * (now.writes - last.writes)) / (now.time - last.time);
  const { size, loadFactor, bytes } = map.stats();
  last = now;
  if (history.push({ rate, loadFactor }) > POINTS) history.shift();
  $('#rate').textContent = format(rate);
  $('#load').textContent = `${format(100 * loadFactor)}%`;
  $('#size').textContent = format(size);
  $('#memory').textContent = `${format(bytes / 2 ** 20)} MiB`;

  const { width, height } = $('canvas');
  const pen = $('canvas').getContext('2d');
  const top = 1.1 * Math.max(1, ...history.map((point) => point.rate));
  pen.clearRect(0, 0, width, height);
  pen.lineWidth = 4;
  for (const [colour, share] of [
    ['#2a7ab0', (point) => point.rate / top],
    ['#b8651b', (point) => point.loadFactor],
  ]) {
    pen.strokeStyle = colour;
    pen.beginPath();
    for (const [i, point] of history.entries()) pen.lineTo((i * width) / (POINTS - 1), (1 - share(point)) * height);
    pen.stroke();
  }
}, 200);
