// The command line of each way to run the service.

import { parseArgs } from 'node:util';

const { values } = parseArgs({
  options: {
    port: { type: 'string', default: '8080' },
    workers: { type: 'string', default: '4' },
    limit: { type: 'string', default: '100' },
    file: { type: 'string', default: 'build/pages.snapshot' },
    directory: { type: 'string' },
  },
});

function wholeNumber(name: 'port' | 'workers' | 'limit', min: number, max: number): number {
  const value = Number(values[name]);
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  console.error(`--${name} must be a whole number from ${min} to ${max}`);
  process.exit(2);
}

export const options = {
  ...values,
  port: wholeNumber('port', 0, 65_535),
  workers: wholeNumber('workers', 1, 64),
  limit: wholeNumber('limit', 1, 1e9),
};

/** How long the requests that are under way get to finish. Less than the 1.6 s after which pm2 kills. */
export const GRACE_MS = 1500;
