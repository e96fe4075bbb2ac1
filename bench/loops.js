// The timed loops, the same for every contender that has a Map's methods. Each returns its answer.

export const LOOPS = {
  get(map, keys) {
    let sum = 0;
    // In parts that stay 32-bit integers. With a larger sum in the inner loop, Node 24 measured that and not the map.
    for (let i = 0; i < keys.length; ) {
      let part = 0;
      for (const end = Math.min(i + 64, keys.length); i < end; i++) part += map.get(keys[i]);
      sum += part;
    }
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
  getMany(map, keys, out) {
    map.getMany(keys, out);
  },
  addMany(map, keys) {
    map.addMany(keys, 1);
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
  forEach(map) {
    // In an object, so that the sum is not boxed anew for each entry.
    const total = { sum: 0.5 };
    map.forEach((value) => {
      total.sum += value;
    });
    return total.sum - 0.5;
  },
  columns(map) {
    return map.columns().values;
  },
  /** What a Map has in place of `columns`; its `forEach` is quicker here than its iterator. */
  fillColumns(map) {
    const [keys, values] = [new Uint32Array(map.size), new Uint32Array(map.size)];
    let index = 0;
    map.forEach((value, key) => {
      keys[index] = key;
      values[index++] = value;
    });
    return values;
  },
  read(map, keys) {
    const use = (view) => view.length;
    let sum = 0;
    for (let i = 0; i < keys.length; i++) sum += map.read(keys[i], use);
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
