import { join } from 'node:path';
import { cache } from 'shared-cuckoo/cache';
import { configureLogging, coverage, logger, stopwatch } from 'shared-cuckoo/diagnostics';
import { useRunDirectory } from './control.js';

/** Gives every built-in command something to show. */
export function addSampleObjects(heap) {
  configureLogging(heap, { program: 'prog', file: join(useRunDirectory(), 'log') });
  logger(heap, 'app');
  coverage(heap, 'requests').add(12);
  stopwatch(heap, 'lookup').record(1.5);
  heap.map('hits', { key: 'string', value: 'u32' }).set('é\0😀', 3).set('plain', 4);
  cache(heap, 'pages', { key: 'string', value: 'string', max: 9 }).set('/', 'home');
  const refs = heap.refMap('refs', {
    key: 'u32',
    value: 'string',
    init: String,
    format: (key, value) => `${key} is ${value}`,
  });
  globalThis.sampleRefs = [refs.ref(5), refs.ref(5)];
}

/** Every built-in command, in order, with arguments for a heap with these objects and what its text must match. */
export const BUILT_INS = {
  'cache/show': [['pages'], /^max +9\nmaxBytes +Infinity$/m],
  'coverage/read-counter': [['requests'], /^12\n$/],
  'coverage/show': [[], /^Event coverage.*\nrequests .* total: 12\n6 events never hit\n$/],
  'heap/list': [[], /^hits +map<string, u32> +2\npages +cache<string, string> +1\nrefs +refMap<u32, string> +1$/m],
  'heap/threads': [[], /^1 +running +answering this$/m],
  'list-commands': [[], /^The available commands are:\n {2}cache\/show {14}NAME\n/],
  'map/dump': [['hits'], /^"é\\u0000😀": 3$/m],
  'map/get': [['hits', 'plain'], /^4\n$/],
  'map/show': [['hits'], /^size +2$/m],
  'memory/show': [[], /^caches:1 maps:1 max-bytes:268435456 objects:3 retired-bytes:\d+ threads:1 used-bytes:\d+\n$/],
  'performance/show': [
    [],
    /^Statistics for 'lookup', in ms\n.*\n +overall +1 +1.5 +1.5 +1.5 +0 +1.5 +1.5 +1.5\n +1 minute/,
  ],
  'refmap/show': [['refs'], /^5: live, count 2, 5 is 5\n$/],
  'stopwatch/reset': [['lookup'], /^$/],
  'stopwatch/show': [['lookup'], /^ +10 minutes( +0){8}$/m],
  version: [[], /^prog \(shared-cuckoo\) \d+\.\d+\.\d+\n$/],
  'vlog/close': [[], /^$/],
  'vlog/disable-rate-limit': [['app'], /^$/],
  'vlog/enable-rate-limit': [['rcu'], /^$/],
  'vlog/list': [[], /^app +INFO +INFO +INFO +\(rate limiting disabled\)$/m],
  'vlog/list-pattern': [[], /^CONSOLE +none +%D\{%Y-%m-%dT%H:%M:%SZ\}\|%05N\|%c\|%p\|%m$/m],
  'vlog/reopen': [[], /^$/],
  'vlog/set': [['app:file:dbg'], /^$/],
};
