// A heap's metrics in Prometheus's text format. Every metric's name is fixed, and the names of the user's objects
// appear only as label values.

import { Kind } from '../../assembly/abi.js';
import { Counters } from './coverage.js';
import type { Scope } from './scope.js';
import { cacheFiguresOf, sizeOf } from './sizes.js';
import { allStopwatches, NANOSECONDS } from './stopwatch.js';

type Series = [labels: Record<string, string>, value: number, suffix?: string];

function quote(text: string): string {
  // A lone surrogate cannot be written in UTF-8, so it is escaped. So is a backslash that would look like such an
  // escape, since two different names must not become one series.
  const escaped = text.replace(
    /\p{Surrogate}|\\(?=u(?:d[89a-f][\da-f]{2}|005c))/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  return `"${escaped.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`;
}

function metric(shortName: string, type: string, help: string, series: Series[]): string {
  const name = `shared_cuckoo_${shortName}`;
  const lines = series.map(([labels, value, suffix = '']) => {
    const pairs = Object.entries(labels).map(([label, text]) => `${label}=${quote(text)}`);
    return `${name}${suffix}${pairs.length > 0 ? `{${pairs.join(',')}}` : ''} ${value}\n`;
  });
  return series.length > 0 ? `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join('')}` : '';
}

const CACHE_METRICS = [
  ['size', 'entries', 'gauge', 'Entries in a cache.'],
  ['bytes', 'bytes', 'gauge', 'Bytes of keys, values and bookkeeping in a cache.'],
  ['hits', 'hits_total', 'counter', 'Lookups that found their key.'],
  ['misses', 'misses_total', 'counter', 'Lookups that did not find their key.'],
  ['staleHits', 'stale_hits_total', 'counter', 'Misses that were answered with a stale value.'],
  ['loads', 'loads_total', 'counter', 'Loads that have begun.'],
  ['loadFailures', 'load_failures_total', 'counter', 'Loads that have failed.'],
  ['evictions', 'evictions_total', 'counter', 'Entries that made room for others.'],
  ['expirations', 'expirations_total', 'counter', 'Entries removed because their time was up.'],
  ['max', 'max_entries', 'gauge', 'The limit on the entries in a cache.'],
  ['maxBytes', 'max_bytes', 'gauge', 'The limit on the bytes in a cache.'],
  ['ttl', 'ttl_seconds', 'gauge', 'How long an entry lives by default.'],
  ['staleTtl', 'stale_ttl_seconds', 'gauge', 'How long an expired entry is served while it is refreshed.'],
] as const;

/** Returns the metrics of all caches. A limit that is infinite gets no series. */
function cacheMetrics(scope: Scope): string[] {
  const caches = scope.userObjects().flatMap((object) => {
    const figures = cacheFiguresOf(scope, object);
    return figures
      ? [{ name: object.name, ...figures, ttl: figures.ttl / 1000, staleTtl: figures.staleTtl / 1000 }]
      : [];
  });
  return CACHE_METRICS.map(([figure, name, type, help]) => {
    const series = caches.map((cache): Series => [{ name: cache.name }, cache[figure]]);
    return metric(
      `cache_${name}`,
      type,
      help,
      series.filter(([, value]) => Number.isFinite(value)),
    );
  });
}

export function exposition(scope: Scope): string {
  const { maxBytes, usedBytes, retiredBytes, threads } = scope.heap.stats();
  const tables = scope.userObjects().flatMap((object) => {
    const sizes = sizeOf(scope, object);
    return sizes
      ? [{ labels: { name: object.name, kind: object.kind === Kind.Map ? 'map' : 'refmap' }, ...sizes }]
      : [];
  });
  const events = [...scope.part(Counters).totals()].map(([name, total]): Series => [{ name }, total]);
  const durations = allStopwatches(scope).flatMap((watch): Series[] => {
    const { name } = watch;
    const { last10m } = watch.stats();
    const { count, total } = watch.totals();
    const seconds = (duration: number): number => (duration * NANOSECONDS[watch.unit]) / 1e9;
    const quantiles = Object.entries({ '0.5': last10m.p50, '0.95': last10m.p95, '0.99': last10m.p99 });
    return [
      ...quantiles.map(
        ([quantile, value]): Series => [{ name, quantile }, last10m.count > 0 ? seconds(value) : Number.NaN],
      ),
      [{ name }, seconds(total), '_sum'],
      [{ name }, count, '_count'],
    ];
  });
  return [
    metric('heap_max_bytes', 'gauge', 'The size of the heap.', [[{}, maxBytes]]),
    metric('heap_used_bytes', 'gauge', 'Bytes in tables and records.', [[{}, usedBytes]]),
    metric('heap_retired_bytes', 'gauge', 'Used bytes that wait for readers before they are freed.', [
      [{}, retiredBytes],
    ]),
    metric('threads', 'gauge', 'Attached threads.', [[{}, threads]]),
    metric(
      'map_entries',
      'gauge',
      'Entries in a map.',
      tables.map(({ labels, size }) => [labels, size]),
    ),
    metric(
      'map_table_bytes',
      'gauge',
      'Bytes of a map, without its records.',
      tables.map(({ labels, bytes }) => [labels, bytes]),
    ),
    ...cacheMetrics(scope),
    metric('events_total', 'counter', 'Coverage counters.', events),
    metric('stopwatch_seconds', 'summary', 'Stopwatches; the quantiles are of the last ten minutes.', durations),
  ].join('');
}
