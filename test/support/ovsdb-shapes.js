// Oversized and oddly shaped requests for every method and operation. A shape is a function from a size in bytes to the
// text that a client sends, which has about that size. Many are invalid, since a refusal has a cost too.

const many = (key, value) => ({ type: { key, value, min: 0, max: 'unlimited' } });
const columns = {
  n: { type: 'integer' },
  real: { type: 'real' },
  text: { type: 'string' },
  numbers: many('integer'),
  reals: many('real'),
  words: many('string'),
  pairs: many('string', 'string'),
  links: many({ type: 'uuid', refTable: 'One', refType: 'weak' }),
};
/** How many rows each table starts with. A scan of `Many` goes to a read worker, and a scan of `Few` does not. */
export const ROWS = { One: 1, Few: 100, Many: 2100 };
export const SCHEMA = { name: 'D', tables: { One: { columns }, Few: { columns }, Many: { columns } } };
/** The database that `convert` is tried on. */
export const SPARE = { name: 'Spare', tables: { T: { columns: { n: columns.n } } } };

/** Joins `item(0)`, `item(1)` and so on, until the text has `bytes` characters. */
function fill(bytes, item, separator = ',') {
  const items = [];
  for (let length = 0; length < bytes; length += items.at(-1).length + separator.length) items.push(item(items.length));
  return items.join(separator);
}

const list = (item) => (bytes) => `[${fill(bytes, item)}]`;
const object = (member) => (bytes) => `{${fill(bytes, member)}}`;
const string = (unit) => (bytes) => `"${unit.repeat(Math.ceil(bytes / Buffer.byteLength(unit)))}"`;
const tagged = (tag, item) => (bytes) => `["${tag}",${list(item)(bytes)}]`;
/** V8 hashes strings of this length by their length alone. */
const long = (n) => `"${'x'.repeat(17_000)}${1e6 + n}"`;
const scattered = (n) => Math.imul(n, 0x9e3779b1) >>> 0;

const VALUES = {
  zeros: list(() => '0'),
  'empty arrays': list(() => '[]'),
  'empty objects': list(() => '{}'),
  'deep arrays': list(() => '['.repeat(990) + ']'.repeat(990)),
  'deep objects': list(() => `${'{"a":'.repeat(990)}0${'}'.repeat(990)}`),
  'a long list deep down': (bytes) => '['.repeat(990) + fill(bytes, () => '0') + ']'.repeat(990),
  'numeric names': list((n) => `{"${[30, 1000][n % 2]}":0}`),
  'numeric names beside exact numbers': list((n) => (n % 100 ? '{"1000":0}' : '1e0')),
  'unique names': list((n) => `{"k${n}":0}`),
  'many members': object((n) => `"k${scattered(n)}":0`),
  'many numeric members': object((n) => `"${n * 1000}":0`),
  'one member again and again': object(() => '"n":0'),
  'long names': object((n) => `"${'x'.repeat(15_000)}${1e6 + n}":0`),
  'names of one great length': object((n) => `${long(n)}:0`),
  'a long string': string('x'),
  'a long string of two bytes a character': (bytes) => `"\u0100${'x'.repeat(bytes)}"`,
  'a string of NULs': string('\\u0000'),
  'a string of lone surrogates': string('\\ud800'),
  'a string of replacement characters': string('\ufffdjson'),
  'a string of quotes': string('\\"'),
  'a string that looks like numbers': string(',1e1 '),
  'white space': (bytes) => `[${' '.repeat(bytes)}]`,
  'a number with many digits': (bytes) => `9007199254740993.${'0'.repeat(bytes)}1`,
  'a number with a long exponent': (bytes) => `1e${'0'.repeat(bytes)}18`,
  'a set of integers': tagged('set', (n) => `${scattered(n)}`),
  'a set of small integers': tagged('set', (n) => `${n}`),
  'a set of huge integers': tagged('set', (n) => `${2n ** 62n + BigInt(n)}`),
  'a set of huge reals': tagged('set', (n) => `${n + 1}e290`),
  'a set of subnormal reals': tagged('set', (n) => `${n + 1}e-323`),
  'a set of words': tagged('set', (n) => `"${n.toString(36)}"`),
  'a set of long strings': tagged('set', long),
  'a set of named UUIDs': tagged('set', (n) => `["named-uuid","u${n}"]`),
  'a set of long named UUIDs': tagged('set', (n) => `["named-uuid",${long(n)}]`),
  'a map': tagged('map', (n) => `["${scattered(n)}",""]`),
  'a map with long keys': tagged('map', (n) => `[${long(n)},""]`),
};

/** The column whose type a value has, or comes nearest to. */
const columnFor = (name) =>
  Object.entries({ pairs: /map/, links: /UUID/, numbers: /integers/, reals: /reals/, words: /set/, real: /^a number/ })
    .filter(([, pattern]) => pattern.test(name))
    .map(([column]) => column)[0] ?? 'text';

const request = (method, params, id = '"x"') => `{"id":${id},"method":"${method}","params":[${params}]}`;
const transact = (operations, id) => request('transact', `"D",${operations}`, id);
const on = (op, table, members, where = '[]') => `{"op":"${op}","table":"${table}","where":${where}${members}}`;
const insert = (row, more = '') => `{"op":"insert","table":"One","row":${row}${more}}`;
const wait = (table, rows, where) => on('wait', table, `,"columns":["n","text"],"until":"==","rows":${rows}`, where);
const monitor = (requests, id = 0) => request('monitor_cond', `"D",${id},${requests}`);
const change = (table, where) => request('monitor_cond_change', `0,0,{"${table}":[{"where":${where}}]}`);
const convert = (tables) => request('convert', `"Spare",{"name":"Spare","tables":${tables}}`);
const COMMENT = '{"op":"comment","comment":""}';

/** The places in a request at which a value can stand. */
const PLACES = {
  'a request’s id': (value) => request('echo', '', value),
  'a method': (value) => `{"id":0,"method":${value},"params":[]}`,
  'a reply': (value) => `{"id":0,"result":${value},"error":null}`,
  cancel: (value) => request('cancel', value, 'null'),
  ...Object.fromEntries(
    'echo list_dbs get_schema get_server_id set_db_change_aware lock steal unlock monitor_cancel transact unknown'
      .split(' ')
      .map((method) => [method, (value) => request(method, value)]),
  ),
  'a monitor’s id': (value) => monitor('{}', value),
  'a monitor’s requests': (value) => request('monitor', `"D",0,${value}`),
  'a monitor’s table': (value) => monitor(`{"One":${value}}`),
  'a monitor’s columns': (value) => monitor(`{"One":{"columns":[${value}]}}`),
  'a monitor’s clause': (value, column) => monitor(`{"Many":{"where":[["${column}","includes",${value}]]}}`),
  'a changed clause': (value, column) => monitor('{"Few":{}}') + change('Few', `[["${column}","==",${value}]]`),
  'a last transaction’s id': (value) => request('monitor_cond_since', `"D",0,{},${value}`),
  'a schema': (value) => request('convert', `"Spare",${value}`),
  'an enum': (value) => convert(`{"T":{"columns":{"c":{"type":{"min":0,"key":{"type":"string","enum":${value}}}}}}}`),
  'an operation': (value) => transact(value),
  'a table': (value) => transact(`{"op":"delete","table":${value},"where":[]}`),
  'a row': (value) => transact(insert(value)),
  'a uuid-name': (value) => transact(insert('{}', `,"uuid-name":${value}`)),
  'an insert': (value, column) => transact(insert(`{"${column}":${value}}`)),
  'an insert that is read back': (value, column) =>
    monitor('{"One":{}}') + transact(insert(`{"${column}":${value}}`)) + transact(on('select', 'One', '')),
  'an update of many rows': (value, column) => transact(on('update', 'Few', `,"row":{"${column}":${value}}`)),
  'a mutation': (value, column) => transact(on('mutate', 'One', `,"mutations":[["${column}","insert",${value}]]`)),
  'a select’s clause': (value, column) => transact(on('select', 'Many', '', `[["${column}","==",${value}]]`)),
  'a delete’s clause': (value, column) => transact(on('delete', 'Few', '', `[["${column}","includes",${value}]]`)),
  'a select’s columns': (value) => transact(on('select', 'One', `,"columns":[${value}]`)),
  'a wait’s row': (value, column) => transact(wait('One', `[{"${column}":${value}}]`)),
  'a comment': (value) => transact(`${insert('{}')},{"op":"comment","comment":${value}}`),
  'an assert': (value) => transact(`{"op":"assert","lock":${value}}`),
  'a commit': (value) => transact(`{"op":"commit","durable":${value}}`),
  'an abort': (value) => transact(`{"op":"abort","why":${value}}`),
};

const CLAUSES = {
  true: () => 'true',
  equality: (n) => `["n","==",${-1 - n}]`,
  inequality: (n) => `["n","!=",${-1 - n}]`,
  order: (n) => `["n","<",${-n}]`,
  includes: (n) => `["words","includes","${n}"]`,
  excludes: (n) => `["numbers","excludes",${n}]`,
  'long equality': (n) => `["text","==",${long(n)}]`,
};
const CONDITIONS = {
  select: (where) => transact(on('select', 'Few', '', where)),
  update: (where) => transact(on('update', 'One', ',"row":{"real":1}', where)),
  wait: (where) => transact(wait('One', '[{"n":-1}]', where)),
  monitor: (where) => monitor(`{"Few":{"where":${where}}}`) + transact(on('update', 'Few', ',"row":{"real":1}')),
  change: (where) => monitor('{"Few":{"where":[false]}}') + change('Few', where) + change('Few', '[false]'),
};

const operations = (item) => (bytes) => transact(fill(bytes, item));
const mutations = (item) => (bytes) => transact(on('mutate', 'One', `,"mutations":${list(item)(bytes)}`));
const pipeline = (item) => (bytes) => fill(bytes, item, '');

/** Shapes that repeat a valid part of a request, or a whole request. */
export const REPETITIONS = {
  ...Object.fromEntries(
    Object.entries(CLAUSES).flatMap(([kind, clause]) =>
      Object.entries(CONDITIONS).map(([place, wrap]) => [
        `${kind} clauses in a ${place}`,
        (bytes) => wrap(list(clause)(bytes)),
      ]),
    ),
  ),
  inserts: operations(() => insert('{}')),
  'inserts that refer to the next': operations((n) =>
    insert(`{"links":["named-uuid","u${n + 1}"]}`, `,"uuid-name":"u${n}"`),
  ),
  'inserts with long names': operations((n) => insert('{}', `,"uuid-name":${long(n)}`)),
  selects: operations(() => on('select', 'One', '')),
  'selects beside a write': operations((n) => (n ? on('select', 'One', '') : insert('{}'))),
  updates: operations((n) => on('update', 'One', `,"row":{"n":${n}}`)),
  deletes: operations(() => on('delete', 'One', '')),
  comments: operations((n) => (n ? COMMENT : insert('{}'))),
  commits: operations(() => '{"op":"commit","durable":false}'),
  'operations after an abort': operations((n) => (n ? '0' : '{"op":"abort"}')),
  sums: mutations(() => '["n","+=",1]'),
  'insertions into a set': mutations((n) => `["numbers","insert",${scattered(n)}]`),
  'deletions from a map': mutations((n) => `["pairs","delete","${n}"]`),
  'wait rows': (bytes) => transact(wait('One', list((n) => `{"n":${n}}`)(bytes))),
  'empty wait rows': (bytes) => transact(wait('One', list(() => '{}')(bytes))),
  'long wait rows': (bytes) => transact(wait('One', list((n) => `{"text":${long(n)}}`)(bytes))),
  'selected columns': (bytes) => transact(on('select', 'Few', `,"columns":${list(() => '"n"')(bytes)}`)),
  'sort columns': (bytes) => transact(on('select', 'Few', `,"sort":${list(() => '"n"')(bytes)}`)),
  'requests for one table': (bytes) => monitor(`{"One":${list(() => '{"columns":[]}')(bytes)}}`),
  'changes for one table': (bytes) =>
    monitor('{"One":{}}') + request('monitor_cond_change', `0,0,{"One":${list(() => '{}')(bytes)}}`),
  'tables in a schema': (bytes) => convert(object((n) => `"t${n}":{"columns":{"c":{"type":"real"}}}`)(bytes)),
  'columns in a schema': (bytes) => convert(`{"T":{"columns":${object((n) => `"c${n}":{"type":"real"}`)(bytes)}}}`),
  'indexes in a schema': (bytes) =>
    convert(`{"T":{"columns":{"c":{"type":"real"}},"indexes":${list(() => '["c"]')(bytes)}}}`),
  echoes: pipeline(() => request('echo', '')),
  'requests with long ids': pipeline((n) => transact(COMMENT, `"${'x'.repeat(4000)}${n}"`)),
  locks: pipeline((n) => request('lock', `"${'x'.repeat(4000)}${n}"`)),
  monitors: pipeline((n) => monitor('{"One":{}}', n)),
  'monitors with many clauses': pipeline((n) => monitor(`{"One":{"where":${list(CLAUSES.includes)(20_000)}}}`, n)),
  ...Object.fromEntries(
    ['includes', '==', '!='].flatMap((relation) =>
      ['a set of subnormal reals', 'a set of small integers', 'a map'].map((kind) => [
        `monitors with ${relation} and ${kind}`,
        pipeline((n) => {
          const value = VALUES[kind](2000).replaceAll(/(?<![-\d])\d+/g, (digits) => Number(digits) + 1000 * n);
          return monitor(`{"One":{"where":[["${columnFor(kind)}","${relation}",${value}]]}}`, n);
        }),
      ]),
    ),
  ),
  'blocked transactions': pipeline((n) => transact(wait('One', list(() => '{"n":-1}')(2000)), n)),
  'a value for many monitors': (bytes) =>
    fill(5000, (n) => monitor('{"One":{}}', n), '') + transact(insert(`{"text":${string('x')(bytes / 8)}}`)),
  'a value that is selected many times': (bytes) =>
    transact(insert(`{"text":${string('x')(bytes / 8)}}`)) + operations(() => on('select', 'One', ''))(3000),
  'a value that is selected many times beside an assert': (bytes) =>
    transact(on('update', 'One', `,"row":{"text":${string('x')(bytes / 8)}}`)) +
    transact(`${fill(30_000, () => on('select', 'One', ''))},{"op":"assert","lock":"a"}`),
  'a scan that finds nothing': (bytes) => transact(on('select', 'Few', '', `[${fill(bytes, CLAUSES.excludes)},false]`)),
  'a scan that finds nothing beside an assert': (bytes) =>
    transact(`${on('select', 'Many', '', `[${fill(bytes, CLAUSES.excludes)},false]`)},{"op":"assert","lock":"a"}`),
  'a value that is sorted in many rows': (bytes) =>
    transact(on('update', 'Few', `,"row":{"numbers":${VALUES['a set of small integers'](bytes / 64)}}`)) +
    transact(on('select', 'Few', ',"sort":["numbers"]')),
  'a message without an end': (bytes) => request('echo', VALUES['empty objects'](bytes)).slice(0, -3),
};

/** Shapes with one large value, for each kind of value at each place. */
export const PLACED_VALUES = Object.fromEntries(
  Object.entries(VALUES).flatMap(([kind, value]) =>
    Object.entries(PLACES).map(([place, wrap]) => [
      `${kind} in ${place}`,
      (bytes) => wrap(value(bytes), columnFor(kind)),
    ]),
  ),
);

export const SHAPES = { ...REPETITIONS, ...PLACED_VALUES };

/** Draws a shape's name. Half of the draws are repetitions, although there are far fewer of those. */
export function drawShape(random) {
  const names = Object.keys(random(2) ? REPETITIONS : PLACED_VALUES);
  return names[random(names.length)];
}
