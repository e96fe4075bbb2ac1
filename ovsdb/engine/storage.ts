// The interface through which a database is loaded when it is opened, whatever its rows come from.

import type { StoreSettings } from '../rows/settings.js';
import type { Engine } from './engine.js';

/** A database that has been found, for example in a file or in etcd, and has not been loaded yet. */
export interface Storage {
  readonly name: string;
  /** What the stores must know about where their rows come from. */
  readonly settings?: StoreSettings;
  /** Loads the rows into the engine, and sets the engine's log if the database has one. */
  load(engine: Engine): Promise<void>;
  /** Releases what the storage holds open. Call this if `load` has failed or will not be called. */
  abandon(): Promise<void>;
}
