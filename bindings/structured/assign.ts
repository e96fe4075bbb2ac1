/**
 * `object[key] = value`. An engine remembers, at each assignment in the source, the one key and shape that
 * it has seen there, and is several times slower once it has seen two. Without `eval` there can be no code
 * for each shape, so the keys of a heap's first shapes get one of these each, and the rest share the last.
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
