// The built-in commands list-commands, version, memory/show, coverage/*, stopwatch/* and performance/show.

import { Kind } from '../../../assembly/abi.js';
import { show } from '../../errors/arguments.js';
import { Counters } from '../coverage.js';
import { oneLine } from '../escape.js';
import { Logging } from '../logging.js';
import type { CommandReply, Commands } from '../registry.js';
import type { Scope } from '../scope.js';
import { allStopwatches, type Stopwatch } from '../stopwatch.js';
import version from '../version.js';
import { brief, columns } from './text.js';

const FIGURES = ['count', 'min', 'max', 'mean', 'deviation', 'p50', 'p95', 'p99'] as const;

export function registerGeneral(commands: Commands, scope: Scope): void {
  commands.register('list-commands', () => {
    const list = commands.list();
    const lines = list.map(([name, usage]) => `  ${name.padEnd(23)} ${usage}\n`);
    return { text: `The available commands are:\n${lines.join('')}`, json: Object.fromEntries(list) };
  });

  commands.register('version', () => {
    const { program } = scope.part(Logging).settings;
    return { text: `${program} (shared-cuckoo) ${version}\n`, json: { program, version } };
  });

  commands.register('memory/show', () => {
    const { maxBytes, retiredBytes, threads, usedBytes } = scope.heap.stats();
    const objects = scope.userObjects();
    const count = (wanted: Kind): number => objects.filter(({ kind }) => kind === wanted).length;
    const json = {
      caches: count(Kind.Cache),
      maps: count(Kind.Map),
      'max-bytes': maxBytes,
      objects: objects.length,
      'retired-bytes': retiredBytes,
      threads,
      'used-bytes': usedBytes,
    };
    return {
      text: `${Object.entries(json)
        .map((pair) => pair.join(':'))
        .join(' ')}\n`,
      json,
    };
  });

  commands.register('coverage/show', () => {
    const counters = scope.part(Counters);
    const all = [...counters.totals()].map(([name, total]) => [name, counters.stats(name, total)] as const);
    const hit = all.filter(([, { total }]) => total > 0);
    const rate = (value: number, digits: number, width: number): string =>
      `${value.toFixed(digits).padStart(width)}/sec`;
    const lines = hit.map(
      ([name, { total, rate5s, rate1m, rate1h }]) =>
        `${oneLine(name).padEnd(24)} ${rate(rate5s, 1, 5)} ${rate(rate1m, 3, 9)} ${rate(rate1h, 4, 13)}   total: ${total}\n`,
    );
    const text = `Event coverage, avg rate over last: 5 seconds, last minute, last hour:\n${lines.join('')}`;
    return { text: `${text}${all.length - hit.length} events never hit\n`, json: Object.fromEntries(all) };
  });

  commands.register('coverage/read-counter', { usage: 'NAME', minArgs: 1 }, ([name]) => {
    const total = scope.part(Counters).totals().get(name);
    if (total === undefined) throw new Error(`no counter ${show(name)}`);
    return { text: `${total}\n`, json: total };
  });

  const chosen = (name: string | undefined): Stopwatch[] => {
    const watches = allStopwatches(scope).filter((watch) => name === undefined || watch.name === name);
    if (name !== undefined && watches.length === 0) throw new Error(`no stopwatch ${show(name)}`);
    return watches;
  };
  const showStopwatches = ([name]: string[]): CommandReply => {
    const all = chosen(name).map((watch) => [watch.name, watch.stats()] as const);
    const tables = all.map(([name, stats]) => {
      const windows = Object.entries({
        overall: stats,
        '1 minute': stats.last1m,
        '5 minutes': stats.last5m,
        '10 minutes': stats.last10m,
      });
      const rows = windows.map(([window, figures]) => [
        `  ${window}`,
        ...FIGURES.map((figure) => brief(figures[figure])),
      ]);
      return `Statistics for '${oneLine(name)}', in ${stats.unit}\n${columns([['', 'samples', ...FIGURES.slice(1)], ...rows], 1)}`;
    });
    return { text: tables.join(''), json: Object.fromEntries(all) };
  };
  for (const name of ['stopwatch/show', 'performance/show'])
    commands.register(name, { usage: '[NAME]', maxArgs: 1 }, showStopwatches);

  commands.register('stopwatch/reset', { usage: '[NAME]', maxArgs: 1 }, ([name]) => {
    const watches = chosen(name);
    for (const watch of watches) watch.reset();
    return { text: '', json: { reset: watches.map((watch) => watch.name) } };
  });
}
