// How to launch each browser.

import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

function find(variable, names) {
  const candidates = process.env.PATH.split(delimiter).flatMap((directory) =>
    names.map((name) => join(directory, name)),
  );
  const path = process.env[variable] ?? candidates.find(existsSync);
  if (!path) throw new Error(`None of ${names.join(', ')} is on the PATH. Install one, or set ${variable}.`);
  return path;
}

export const BROWSERS = {
  Chromium: () => ({
    executablePath: find('CHROMIUM', ['chromium', 'chromium-browser', 'google-chrome']),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-component-update',
      ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    ],
  }),
  Firefox: () => ({ browser: 'firefox', executablePath: find('FIREFOX', ['firefox-esr', 'firefox']) }),
};
