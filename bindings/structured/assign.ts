// Fast assignment of properties, for rebuilding objects whose keys are known only at run time.

/**
 * Does `object[key] = value`. An engine has an inline cache at each assignment in the source, and is several times
 * slower there once it has seen more than one key or object layout. Without `eval`, no code can be generated for each
 * shape. So each of the first 32 keys of a heap's shapes gets an assignment of its own, chosen by `site`, and all later
 * keys share the last one.
 */
export function assign(object: Record<string, unknown>, key: string, value: unknown, site: number): void {
  // biome-ignore format: a table
  switch (site) {
    case 0: object[key] = value; return;
    case 1: object[key] = value; return;
    case 2: object[key] = value; return;
    case 3: object[key] = value; return;
    case 4: object[key] = value; return;
    case 5: object[key] = value; return;
    case 6: object[key] = value; return;
    case 7: object[key] = value; return;
    case 8: object[key] = value; return;
    case 9: object[key] = value; return;
    case 10: object[key] = value; return;
    case 11: object[key] = value; return;
    case 12: object[key] = value; return;
    case 13: object[key] = value; return;
    case 14: object[key] = value; return;
    case 15: object[key] = value; return;
    case 16: object[key] = value; return;
    case 17: object[key] = value; return;
    case 18: object[key] = value; return;
    case 19: object[key] = value; return;
    case 20: object[key] = value; return;
    case 21: object[key] = value; return;
    case 22: object[key] = value; return;
    case 23: object[key] = value; return;
    case 24: object[key] = value; return;
    case 25: object[key] = value; return;
    case 26: object[key] = value; return;
    case 27: object[key] = value; return;
    case 28: object[key] = value; return;
    case 29: object[key] = value; return;
    case 30: object[key] = value; return;
    case 31: object[key] = value; return;
    default: object[key] = value;
  }
}
