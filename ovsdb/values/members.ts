// Checks that a JSON object has its required members, has no unknown ones, and has the right kind of value in each.

import { quote, syntaxError } from './error.js';
import { isObject, type Json, type JsonObject } from './json.js';

const IDENTIFIER = /^[a-zA-Z_]\w*$/;

export const isIdentifier = (json: unknown): json is string => typeof json === 'string' && IDENTIFIER.test(json);
export const isInteger = (json: unknown): json is number | bigint =>
  typeof json === 'bigint' || Number.isSafeInteger(json);

const KINDS = {
  any: (_json: unknown): _json is Json => true,
  array: (json: unknown): json is Json[] => Array.isArray(json),
  boolean: (json: unknown): json is boolean => typeof json === 'boolean',
  id: isIdentifier,
  integer: isInteger,
  number: (json: unknown): json is number | bigint => typeof json === 'number' || typeof json === 'bigint',
  object: isObject,
  string: (json: unknown): json is string => typeof json === 'string',
};

type Kind = keyof typeof KINDS;

const WANTED: Record<Kind, string> = {
  any: 'anything',
  array: 'an array',
  boolean: 'true or false',
  id: 'a name of ASCII letters, digits and underscores',
  integer: 'an integer',
  number: 'a number',
  object: 'an object',
  string: 'a string',
};

type Guarded<Test> = Test extends (json: unknown) => json is infer V ? V : never;
type ValueOf<K extends Kind> = Guarded<(typeof KINDS)[K]>;
type Shape = Record<string, Kind>;
type Members<R extends Shape, O extends Shape> = { [N in keyof R]: ValueOf<R[N]> } & {
  [N in keyof O]?: ValueOf<O[N]>;
};

/**
 * Makes a function that checks an object against these members, and returns the object or throws a `syntax error`. That
 * function calls its argument `subject` only on failure, to name the object in the message.
 */
export function members<const R extends Shape, const O extends Shape>(
  required: R,
  optional: O,
): (json: Json, subject: () => string) => Members<R, O> {
  const kinds = new Map(Object.entries<Kind>({ ...optional, ...required }));
  const needed = Object.keys(required);

  function faultOf(json: JsonObject): string | undefined {
    for (const name of Object.keys(json)) {
      const kind = kinds.get(name);
      if (!kind) return `It may not have the member ${quote(name)}.`;
      if (KINDS[kind](json[name])) continue;
      // This message has ovsdb-server's wording, because Open vSwitch's tests compare it.
      if (name === 'uuid-name') return "Type mismatch for member 'uuid-name'.";
      return `The member "${name}" must be ${WANTED[kind]}, not ${quote(json[name])}.`;
    }
    for (const name of needed) if (json[name] === undefined) return `It needs the member "${name}".`;
    return undefined;
  }

  return (json, subject) => {
    const fault = isObject(json) ? faultOf(json) : 'It must be an object.';
    if (fault) throw syntaxError(`Parsing ${subject()} failed: ${fault}`, json);
    return json as Members<R, O>;
  };
}
