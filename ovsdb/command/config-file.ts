// Reads and checks the file of `--config-file`. Every error names the file, the line and the member at fault.

import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { isClustered } from '../open/open-database.js';
import { isColumnOption } from '../server/remotes/column-option.js';
import type { RemoteOptions } from '../server/remotes/remote.js';
import { decode } from '../standalone/initial-data.js';
import { parseSources, parseTarget } from '../transport/target.js';
import { quote, withErrorPrefix } from '../values/error.js';
import { isObject, type Json, type JsonObject, parseJson } from '../values/json.js';
import { isIdentifier } from '../values/members.js';

const MODELS = ['standalone', 'clustered', 'active-backup', 'relay'] as const;
const SOURCE_OPTIONS = ['max-backoff', 'inactivity-probe', 'dscp'];

export interface DatabaseConfig {
  /** A file's absolute path, an `etcd:` address, or for a relay `relay:NAME`. */
  readonly location: string;
  readonly model: (typeof MODELS)[number];
  readonly source?: { readonly target: string; readonly options: RemoteOptions };
  readonly isBackup: boolean;
  /** The names of the tables that a backup does not replicate. */
  readonly excluded: string[];
  /** Where the file has this database, for the errors of opening it. */
  readonly place: string;
}

/** It is plain data, which the supervisor keeps for a restart. */
export interface Config {
  readonly remotes: { readonly target: string; readonly options: RemoteOptions; readonly place: string }[];
  readonly databases: DatabaseConfig[];
}

/** Returns the line of each member in valid JSON, by the JSON of its path. Throws if an object has a name twice. */
function linesOfMembers(text: string, file: string): Map<string, number> {
  const lines = new Map<string, number>();
  const path: string[] = [];
  let [line, last] = [1, ''];
  for (const [token] of text.matchAll(/"(?:[^"\\]|\\.)*"|[{}:\n]/g)) {
    if (token === '\n') line++;
    else if (token === '{') path.push('');
    else if (token === '}') path.pop();
    else if (token !== ':') last = token;
    else {
      path[path.length - 1] = JSON.parse(last);
      if (lines.has(JSON.stringify(path))) throw new Error(`${file}: line ${line}: ${last} is given twice`);
      lines.set(JSON.stringify(path), line);
    }
  }
  return lines;
}

/** A value in the file, which knows its place there. A member that is `null` counts as absent. */
class Setting {
  readonly json: Json | undefined;
  readonly #path: string[];
  readonly #placeOf: (path: string[]) => string;

  constructor(json: Json | undefined, path: string[], placeOf: (path: string[]) => string) {
    this.json = json ?? undefined;
    this.#path = path;
    this.#placeOf = placeOf;
  }

  get place(): string {
    return this.#placeOf(this.#path);
  }

  refuse(fault: string): never {
    throw new Error(`${this.place}: ${fault}`);
  }

  /** Returns the value, or `undefined` if it is absent. */
  as<T>(wanted: string, isValid: (json: Json) => boolean): T | undefined {
    if (this.json !== undefined && !isValid(this.json))
      this.refuse(`expected ${wanted}, and found ${quote(this.json)}`);
    return this.json as T | undefined;
  }

  get(name: string): Setting {
    return new Setting((this.json as JsonObject | undefined)?.[name], [...this.#path, name], this.#placeOf);
  }

  /** The names of an object's members, which must be among `known` if that is given. */
  names(known?: string[]): string[] {
    const names = Object.keys(this.as<JsonObject>('an object', isObject) ?? {});
    const unknown = known && names.find((name) => !known.includes(name));
    if (unknown !== undefined) this.get(unknown).refuse(`there is no such member, only ${known?.join(', ')}`);
    return names;
  }
}

const isBoolean = (json: Json): boolean => typeof json === 'boolean';

function remoteOptions(setting: Setting, known: string[]): RemoteOptions {
  const count = (name: string, most = 2 ** 31 - 1): number | undefined =>
    setting
      .get(name)
      .as(
        `an integer from 0 to ${most}`,
        (json) => Number.isInteger(json) && Number(json) >= 0 && Number(json) <= most,
      );
  setting.names(known);
  count('dscp', 63);
  return {
    probeMs: count('inactivity-probe'),
    maxBackoffMs: count('max-backoff'),
    isReadOnly: setting.get('read-only').as('true or false', isBoolean),
    role: setting.get('role').as('a string', (json) => typeof json === 'string'),
  };
}

function sourceOf(setting: Setting, isRelay: boolean): DatabaseConfig['source'] {
  if (setting.json === undefined) return undefined;
  const [target, ...others] = setting.names();
  if (target === undefined || others.length > 0) setting.refuse('it must have exactly one target');
  const count = withErrorPrefix(setting.get(target).place, () => parseSources(target, '/').length);
  if (count > 1 && !isRelay) setting.get(target).refuse('a backup follows one server');
  return { target, options: remoteOptions(setting.get(target), SOURCE_OPTIONS) };
}

function databaseConfig(name: string, setting: Setting, folder: string): DatabaseConfig {
  setting.names(['service-model', 'source', 'backup', 'exclude-tables']);
  const modelSetting = setting.get('service-model');
  const isModel = (json: Json): boolean => MODELS.some((model) => model === json);
  const model =
    modelSetting.as<DatabaseConfig['model']>(MODELS.join(', '), isModel) ??
    (isClustered(name) ? 'clustered' : 'standalone');
  if (model === 'relay' ? !isIdentifier(name) : name === '' || name.startsWith('relay:'))
    setting.refuse("a database is given by its file, or by its schema's name with the service-model relay");
  if (isClustered(name) !== (model === 'clustered'))
    modelSetting.refuse('a database is clustered if, and only if, it is given as etcd:NAME:HOST:PORT');
  const allowed =
    model === 'active-backup' ? ['source', 'backup', 'exclude-tables'] : model === 'relay' ? ['source'] : [];
  for (const member of ['source', 'backup', 'exclude-tables']) {
    if (!allowed.includes(member) && setting.get(member).json !== undefined)
      setting.get(member).refuse(`the service-model ${model} has no such member`);
  }
  const source = sourceOf(setting.get('source'), model === 'relay');
  const isBackup = setting.get('backup').as<boolean>('true or false', isBoolean) ?? false;
  if (!source && (isBackup || model === 'relay')) setting.refuse(`a ${isBackup ? 'backup' : 'relay'} needs a source`);
  const isNames = (json: Json): boolean => Array.isArray(json) && json.every(isIdentifier);
  const excluded = setting.get('exclude-tables').as<string[]>("an array of tables' names", isNames) ?? [];
  const location = model === 'relay' ? `relay:${name}` : model === 'clustered' ? name : resolve(folder, name);
  return { location, model, source, isBackup, excluded, place: setting.place };
}

/** Reads the file at `path`. The relative paths of databases start in `folder`. */
export function readConfig(path: string, folder: string): Config {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (cause) {
    throw new Error(`the configuration file ${path} cannot be read: ${(cause as Error).message}`, { cause });
  }
  const text = withErrorPrefix(path, () => decode(bytes)).replace(/^\ufeff/, '');
  const json = withErrorPrefix(path, () => parseJson(text));
  if (!isObject(json))
    throw new Error(`${path}: expected an object with "remotes" and "databases", and found ${quote(json)}`);
  const lines = linesOfMembers(text, path);
  function placeOf(names: string[]): string {
    const line = lines.get(JSON.stringify(names));
    return line ? `${path}: line ${line}: ${names.map(quote).join('.')}` : placeOf(names.slice(0, -1));
  }
  const root = new Setting(json, [], placeOf);
  root.names(['remotes', 'databases']);
  const remotes = root
    .get('remotes')
    .names()
    .map((target) => {
      const setting = root.get('remotes').get(target);
      if (!isColumnOption(target)) withErrorPrefix(setting.place, () => parseTarget(target, '/'));
      return {
        target,
        options: remoteOptions(setting, [...SOURCE_OPTIONS, 'read-only', 'role']),
        place: setting.place,
      };
    });
  const databases = root
    .get('databases')
    .names()
    .map((name) => databaseConfig(name, root.get('databases').get(name), folder));
  const twice = databases.find(
    ({ location }, index) => databases.findIndex((other) => other.location === location) < index,
  );
  if (twice) throw new Error(`${twice.place}: that database is given twice`);
  return { remotes, databases };
}
