// The timed loops, the same for every contender that has a Map's methods. Each returns its answer.

export const LOOPS = {
  get(map, keys) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += map.get(keys[i]);
    return sum;
  },
  miss(map, keys) {
    let misses = 0;
    for (let i = 0; i < keys.length; i++) if (map.get(keys[i]) === undefined) misses++;
    return misses;
  },
  set(map, keys, values) {
    for (let i = 0; i < keys.length; i++) map.set(keys[i], values[i]);
  },
  add(map, keys) {
    for (let i = 0; i < keys.length; i++) map.add(keys[i], 1);
  },
  /** What a Map has in place of `add`. */
  getAndSet(map, keys) {
    for (let i = 0; i < keys.length; i++) map.set(keys[i], map.get(keys[i]) + 1);
  },
  delete(map, keys) {
    let deleted = 0;
    for (let i = 0; i < keys.length; i++) if (map.delete(keys[i])) deleted++;
    return deleted;
  },
  iterate(map) {
    let sum = 0;
    for (const [, value] of map) sum += value;
    return sum;
  },
  getBytes(map, keys) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += map.get(keys[i]).length;
    return sum;
  },
  getInto(map, keys, out) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += map.getInto(keys[i], out);
    return sum;
  },
  getJson(map, keys) {
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += map.get(keys[i]).id;
    return sum;
  },
};
