// Seeded schemas, transactions and monitors. Values come from small pools, so that they meet. An operation has at most
// one planned fault, since of two, servers may report either.

const ATOMS = {
  integer: [0, 1, 2, 3, 5, -1, -7, 100, 2n ** 53n + 1n, 2n ** 63n - 1n, -(2n ** 63n)],
  real: [0, 1, 2, 0.5, -1.25, 3.75, 1e300, -1e-300, 123456.789],
  boolean: [false, true],
  string: ['', 'a', 'b', 'ab', 'é', '\uffff', '😀', '__proto__', 'q"\\\n\t', '@1', '1e400', 'set', 'x'.repeat(300)],
};
const LIMITS = {
  integer: [{ minInteger: 0 }, { minInteger: -1, maxInteger: 5 }, { minInteger: 1 }, { enum: ['set', [0, 1, 2, 5]] }],
  real: [{ minReal: -2, maxReal: 4 }, { maxReal: 2 }],
  boolean: [{}],
  string: [{ maxLength: 1 }, { minLength: 1, maxLength: 2 }, { enum: ['set', ['', 'a', '😀']] }],
};
const SIZES = [
  [1, 1],
  [1, 1],
  [1, 1],
  [0, 1],
  [0, 2],
  [1, 3],
  [0, 'unlimited'],
  [0, 'unlimited'],
  [1, 'unlimited'],
];
const JUNK = [null, {}, [], ['set'], ['map', 1], ['uuid', 'x'], 1.5, 'word', true, ['set', [[]]], ['named-uuid', '0']];
const KINDS = ['initial', 'insert', 'delete', 'modify'];

export const uuidNumbered = (n) => `${n.toString(16).padStart(8, '0')}-0000-4000-8000-00000000000a`;

function fits(base, atom) {
  if (base.enum) return base.enum[1].includes(atom);
  const measure = typeof atom === 'string' ? [...atom].length : atom;
  const [min, max] = [
    base.minInteger ?? base.minReal ?? base.minLength,
    base.maxInteger ?? base.maxReal ?? base.maxLength,
  ];
  return !(measure < min || measure > max);
}

export class Generator {
  #random;
  #rows = 0;
  #hasLeast;
  #atoms;
  /** For each table, the UUIDs that its rows have lately been given. */
  #uuids = {};
  /** Of the present transaction's inserts. */
  #names = new Map();

  /** `isMixed` allows maps with a strong side and a weak one, whose counts Open vSwitch 3.1 gets wrong. */
  constructor(random, { isMixed = false } = {}) {
    this.#random = random;
    this.#hasLeast = this.chance(50);
    const integer = this.#hasLeast ? ATOMS.integer : [...ATOMS.integer.slice(0, -2), 3n * 2n ** 60n + 5n];
    this.#atoms = { ...ATOMS, integer };
    const names = ['A', 'B', 'constructor'].slice(0, 1 + random(3));
    const base = (atomic = this.pick([...Object.keys(ATOMS), 'integer', 'string', 'uuid', 'uuid', 'uuid'])) => {
      if (atomic !== 'uuid') return { type: atomic, ...(this.chance(25) ? this.pick(LIMITS[atomic]) : {}) };
      return {
        type: atomic,
        ...(this.chance(90) && { refTable: this.pick(names), refType: this.pick(['strong', 'weak']) }),
      };
    };
    const column = () => {
      const [key, value] = [base(), this.chance(25) ? base() : undefined];
      if (!isMixed && key.refType && value?.refType) value.refType = key.refType;
      const [min, max] = this.pick(SIZES);
      const isLoose = (key.refTable || value?.refTable) && this.chance(90);
      return {
        type: { key, value, min: isLoose ? 0 : min, max },
        mutable: !this.chance(6),
        ephemeral: this.chance(6) && (isLoose || !(key.refTable || value?.refTable)),
      };
    };
    const table = () => {
      const columns = Object.fromEntries(this.times(2 + random(4), (n) => [`c${n}`, column()]));
      const stored = Object.keys(columns).filter((name) => !columns[name].ephemeral);
      const indexes = this.times(random(3), () => this.some(stored, 40)).filter(({ length }) => length > 0);
      return { columns, indexes, isRoot: this.chance(55), maxRows: this.chance(15) ? 1 + random(6) : undefined };
    };
    this.schema = { name: 'Fuzz', version: '1.2.3', tables: Object.fromEntries(names.map((name) => [name, table()])) };
    for (const name of names) this.#uuids[name] = [];
  }

  chance = (percent) => this.#random(100) < percent;
  pick = (list) => list[this.#random(list.length)];
  some = (list, percent = 50) => list.filter(() => this.chance(percent));
  times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

  #columns = (table) => this.schema.tables[table].columns;
  #table = () => this.pick(Object.keys(this.schema.tables));

  /** Tells which rows exist, so that most references lead somewhere. */
  know(table, uuids) {
    this.#uuids[table] = [...uuids].sort();
  }

  /** Tables share no UUID: Open vSwitch takes a reference with a row's own UUID for one to that row, in any table. */
  #numbered = (table, n) => uuidNumbered(4 * n + Object.keys(this.schema.tables).indexOf(table));

  #uuid(table = this.#table()) {
    const uuid =
      (this.chance(97) && this.pick(this.#uuids[table])) || this.#numbered(table, 1 + this.#random(this.#rows + 1));
    return this.#names.has(uuid) && this.chance(70) ? ['named-uuid', this.#names.get(uuid)] : ['uuid', uuid];
  }

  #atom(base, isLarge) {
    if (base.type === 'uuid') return this.#uuid(base.refTable);
    if (isLarge) return base.type === 'string' ? `k${this.#random(900)}` : this.#random(900);
    return this.pick(this.#atoms[base.type].filter((atom) => fits(base, atom)));
  }

  #datum({ key, value, min, max }, mayBeLarge = true) {
    const isFree = Object.keys(key).length === 1 && ['integer', 'string'].includes(key.type) && max === 'unlimited';
    const isLarge = isFree && mayBeLarge && this.chance(30);
    const most = isLarge ? this.pick([3, 150, 500]) : Math.min(Number(max) || 3, 3);
    const count = min + this.#random(most - min + 1);
    const keys = new Map();
    for (const atom of this.times(count, () => this.#atom(key, isLarge))) {
      const name = atom[0] === 'named-uuid' ? [...this.#names].find(([, name]) => name === atom[1])[0] : atom;
      keys.set(String(name[0] === 'uuid' ? name[1] : name), atom);
    }
    const atoms = [...keys.values()];
    if (value) return ['map', atoms.map((atom) => [atom, this.#atom(value)])];
    return atoms.length === 1 && this.chance(70) ? atoms[0] : ['set', atoms];
  }

  #row(table, percent) {
    const columns = Object.entries(this.#columns(table));
    return Object.fromEntries(this.some(columns, percent).map(([name, { type }]) => [name, this.#datum(type)]));
  }

  #clause(table) {
    if (this.chance(5)) return this.chance(50);
    if (this.chance(35))
      return ['_uuid', this.pick(['==', '==', '==', '!=', 'includes', 'excludes']), this.#uuid(table)];
    const [name, { type }] = this.pick(Object.entries(this.#columns(table)));
    const isOrdered = ['integer', 'real'].includes(type.key.type) && !type.value && type.max === 1;
    if (this.chance(isOrdered ? 50 : 1)) return [name, this.pick(['<', '<=', '>', '>=']), this.#atom(type.key)];
    return [name, this.pick(['==', '==', '!=', 'includes', 'excludes']), this.#datum(type, this.chance(20))];
  }

  #where(table) {
    const { indexes, columns } = this.schema.tables[table];
    if (indexes.length > 0 && this.chance(25)) {
      return this.pick(indexes).map((name) => [name, '==', this.#datum(columns[name].type, false)]);
    }
    return this.times(this.pick([0, 1, 1, 1, 2]), () => this.#clause(table));
  }

  #mutation(table) {
    const [name, { type }] = this.pick(Object.entries(this.#columns(table)));
    const isNumber = ['integer', 'real'].includes(type.key.type) && !type.value;
    if (this.chance(isNumber ? (type.max === 1 ? 85 : 25) : 2)) {
      const mutator = this.pick(['+=', '-=', '*=', '/=', '%=']);
      const operand = this.pick(this.#atoms[type.key.type === 'real' ? 'real' : 'integer']);
      // Open vSwitch tells -0 from 0 where it hashes, and not where it compares.
      if (type.key.type === 'real' && '*=/='.includes(mutator))
        return [name, mutator, this.pick(mutator === '*=' ? [2, 3.75, 1e300] : [0, 0.5])];
      // Open vSwitch 3.1 crashes on a negative integer times zero, and on products of the least integer.
      // It also refuses some large products that fit, and lets some with a negative factor wrap.
      const isFatal = mutator === '*=' && type.key.type !== 'real' && (operand <= 0 || operand > 100 || this.#hasLeast);
      return [name, isFatal ? '+=' : mutator, operand];
    }
    const isDelete = this.chance(45);
    const value = isDelete && this.chance(50) ? undefined : type.value;
    return [name, isDelete ? 'delete' : 'insert', this.#datum({ ...type, value, min: 0 })];
  }

  #insert(table) {
    const uuid = this.#numbered(table, this.chance(2) ? 1 + this.#random(this.#rows + 1) : ++this.#rows);
    const isNamed = this.chance(50) && !this.#names.has(uuid);
    if (isNamed) this.#names.set(uuid, `row${this.#names.size}`);
    this.#uuids[table].push(uuid);
    return {
      op: 'insert',
      table,
      uuid,
      'uuid-name': isNamed ? this.#names.get(uuid) : undefined,
      row: this.#row(table, 85),
    };
  }

  #operation() {
    const table = this.#table();
    const names = ['_uuid', ...Object.keys(this.#columns(table))];
    const kind = this.#random(100);
    if (kind < 36) return this.#insert(table);
    const where = this.#where(table);
    if (kind < 51) return { op: 'update', table, where, row: this.#row(table, 35) };
    if (kind < 71)
      return { op: 'mutate', table, where, mutations: this.times(1 + this.#random(2), () => this.#mutation(table)) };
    if (kind < 78) return { op: 'delete', table, where };
    if (kind < 93) {
      const columns = this.chance(75) ? [...new Set([...this.some(names), this.pick(names)])] : undefined;
      // All of the columns, so that no two rows tie.
      const sort = columns && this.chance(40) ? columns.toReversed() : undefined;
      return { op: 'select', table, where, columns, sort };
    }
    if (kind < 97) {
      const rows = this.times(this.#random(3), () => this.#row(table, 80));
      return {
        op: 'wait',
        table,
        where,
        columns: [this.pick(names)],
        until: this.pick(['==', '!=']),
        rows,
        timeout: 0,
      };
    }
    return this.pick([
      { op: 'comment', comment: this.pick(ATOMS.string) },
      { op: 'commit', durable: false },
      { op: 'abort' },
      { op: 'assert', lock: 'nobody' },
    ]);
  }

  /** An operation with one fault, and nothing else that could fail. */
  #faulty() {
    const table = this.#table();
    const [name, { type }] = this.pick(Object.entries(this.#columns(table)));
    const atom = type.key.type === 'uuid' ? this.#uuid() : this.pick(this.#atoms[type.key.type]);
    const value = this.pick([...JUNK, atom, ['set', [atom, atom]], ['set', []], ['map', []], ['map', [[atom]]]]);
    const select = { op: 'select', table, where: [false] };
    return this.pick([
      this.pick(JUNK),
      { op: this.pick(['drop', 7, '']) },
      { ...select, [this.pick(['table', 'where', 'columns', 'sort', 'extra'])]: this.pick([undefined, ...JUNK]) },
      { ...select, where: [[name, this.pick(['==', 'includes', 'excludes', '<', '~']), value], false] },
      { ...select, where: [this.pick([['nothing', '==', 1], [name], 1])] },
      { ...select, op: 'update', row: { [this.pick([name, name, 'nothing', '_uuid', '_version'])]: value } },
      {
        ...select,
        op: 'mutate',
        mutations: [[this.pick([name, name, 'nothing']), this.pick(['insert', 'delete', '+=', '=']), value]],
      },
      { ...select, op: 'wait', until: this.pick(['==', '<']), rows: [], timeout: this.pick([0, -1, 'x']) },
      { op: 'insert', table, row: {}, uuid: this.pick(['x', 5]) },
      { op: 'commit' },
    ]);
  }

  transaction() {
    this.#names.clear();
    const operations = this.times(1 + this.#random(4), () => (this.chance(4) ? this.#faulty() : this.#operation()));
    this.#names.clear();
    return operations;
  }

  conditions(table) {
    return this.times(this.pick([0, 1, 1, 2, 3]), () => this.#clause(table));
  }

  /** Only on columns that the monitor's request has named: with others, Open vSwitch 3.1 reads beyond its arrays. */
  otherConditions(table, request) {
    const [{ columns = Object.keys(this.#columns(table)), where }] = [request].flat();
    const known = [undefined, ...columns, ...where.map((clause) => clause[0])];
    return this.conditions(table).filter((clause) => known.includes(clause[0]));
  }

  monitor(hasConditions) {
    const requests = {};
    for (const table of this.some(Object.keys(this.schema.tables), 80)) {
      const select = () =>
        this.chance(30) ? Object.fromEntries(this.some(KINDS).map((kind) => [kind, this.chance(40)])) : undefined;
      const names = Object.keys(this.#columns(table));
      const columns = this.chance(75) ? this.some(names, 60) : undefined;
      const first = { columns, select: select(), where: hasConditions ? this.conditions(table) : undefined };
      const rest = names.filter((name) => columns && !columns.includes(name));
      const isSplit = !hasConditions && rest.length > 0 && this.chance(30);
      requests[table] = isSplit ? [first, { columns: rest, select: select() }] : this.pick([first, [first]]);
    }
    return requests;
  }
}
