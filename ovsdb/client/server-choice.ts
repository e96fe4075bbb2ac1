// Decides from a server's row in `_Server` whether a client may use that server.

import { OvsdbError } from '../values/error.js';
import type { JsonObject } from '../values/json.js';

/**
 * For how long a client refuses servers that are behind what it has seen. One that is only catching up needs far less.
 * After this time without another server, the cluster must have gone back in time, as when it is restored from a
 * backup.
 */
const BEHIND_MS = 10_000;

export const STATUS_COLUMNS = ['name', 'model', 'connected', 'leader', 'cid', 'index'];

export class ServerChoice {
  /** Whether the server that was last accepted is standalone, so that no other server takes commits for it. */
  isStandalone = true;
  readonly #leaderOnly: boolean;
  readonly #warn: (message: string) => void;
  /** The cluster's id, and the highest index in its log that an accepted server has reported. */
  #seen: { cid: string; index: number } | undefined;
  /** When a server was first refused for being behind, unless one has been accepted since. */
  #behindSince: number | undefined;

  constructor(leaderOnly: boolean, warn: (message: string) => void) {
    this.#leaderOnly = leaderOnly;
    this.#warn = warn;
  }

  /** Call this with the row whenever it changes. Throws an error that says why, if the server must not be used. */
  check(name: string, row: JsonObject | undefined): void {
    if (!row) throw new OvsdbError('unknown database', `the server has no database ${name}`);
    if (row.connected === false)
      throw new Error(`the server is not connected to its ${row.model === 'relay' ? 'source' : 'cluster'}`);
    if (row.model === 'clustered') {
      if (this.#leaderOnly && row.leader !== true) throw new Error("the server is not its cluster's leader");
      this.#checkIndex(String(row.cid), typeof row.index === 'number' ? row.index : 0);
    }
    this.isStandalone = row.model === 'standalone';
    this.#behindSince = undefined;
  }

  #checkIndex(cid: string, index: number): void {
    const seen = this.#seen;
    if (seen && seen.cid !== cid) {
      this.#warn('the server belongs to another cluster than the last one did');
    } else if (seen && index < seen.index) {
      this.#behindSince ??= performance.now();
      const fault = `the server is at index ${index} of its log, and ${seen.index} has been seen`;
      if (performance.now() < this.#behindSince + BEHIND_MS) throw new Error(fault);
      this.#warn(`the cluster has gone back in time, and so does the copy: ${fault}`);
    }
    this.#seen = { cid, index };
  }
}
