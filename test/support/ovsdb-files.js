// Writes the records of a standalone database's file, without the package's own code.

import { createHash } from 'node:crypto';

/** A record as it is stored, with its header, for a JSON text or a value. */
export const record = (json) => {
  const line = `${typeof json === 'string' ? json : JSON.stringify(json)}\n`;
  return `OVSDB JSON ${Buffer.byteLength(line)} ${createHash('sha1').update(line).digest('hex')}\n${line}`;
};
