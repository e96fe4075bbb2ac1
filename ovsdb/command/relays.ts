// The command's relay databases, each a copy of a database that another server has.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { Source } from '../client/source.js';
import { DatabaseInstance } from '../embedded/instance.js';
import { parseSources } from '../transport/target.js';
import type { Tls } from '../transport/tls.js';
import { isIdentifier } from '../values/members.js';

/** Splits the argument `relay:NAME:REMOTE[,REMOTE]...`, and throws if it is malformed. */
export function parseRelay(argument: string): [name: string, sources: string] {
  const [, name, sources] = /^relay:([^:]*):(.+)$/s.exec(argument) ?? [];
  if (!isIdentifier(name)) throw new Error(`${argument}: a relay is given as relay:NAME:REMOTE[,REMOTE]...`);
  parseSources(sources, '/');
  return [name, sources];
}

export class Relays {
  readonly #heap: SharedHeap;
  readonly #folder: string;
  readonly #tls: Pick<Tls, 'connect'>;
  readonly #sources = new WeakMap<DatabaseInstance, Source>();

  /** The relative paths of sockets start in `folder`. */
  constructor(heap: SharedHeap, folder: string, tls: Pick<Tls, 'connect'>) {
    this.#heap = heap;
    this.#folder = folder;
    this.#tls = tls;
  }

  /** Opens a relay's database. It has no tables until `follow` has been called, and has reached a source. */
  async open(name: string): Promise<DatabaseInstance> {
    const source = new Source(this.#heap, { name, tls: this.#tls, leaderOnly: false, isRelay: true });
    const instance = await DatabaseInstance.open(this.#heap, source, { path: source.forwarder });
    this.#sources.set(instance, source);
    return instance;
  }

  sourceOf(instance: DatabaseInstance): Source {
    return this.#sources.get(instance) as Source;
  }

  /** Makes a relay follow these servers. It starts with a random one, so that relays spread over a cluster. */
  follow(instance: DatabaseInstance, sources: string): void {
    const targets = parseSources(sources, this.#folder);
    const first = Math.floor(Math.random() * targets.length);
    this.sourceOf(instance).dial([...targets.slice(first), ...targets.slice(0, first)]);
  }
}
