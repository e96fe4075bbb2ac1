import type { Engine } from './engine.js';

/** A stored database that has been found, and is yet to be loaded. */
export interface Storage {
  readonly name: string;
  /** Fills the engine, and gives it its log. */
  load(engine: Engine): Promise<void>;
  /** Lets go of it, if `load` has failed or will not be called. */
  abandon(): Promise<void>;
}
