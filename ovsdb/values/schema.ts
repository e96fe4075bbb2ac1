// Parses and checks a database's schema, and links each reference column to the table that it refers to.

import { escapeJson } from '../../bindings/jsonrpc/escaping.js';
import { isStorable } from './atom.js';
import { quote, syntaxError, withErrorPrefix } from './error.js';
import { formatJson, type Json, type JsonObject, parseJson } from './json.js';
import { members } from './members.js';
import { checkName, Table } from './table.js';

const schemaMembers = members({ name: 'id', tables: 'object' }, { version: 'string', cksum: 'string' });

export class Schema {
  readonly name: string;
  readonly version: string;
  readonly tables: readonly Table[];
  /** The schema's JSON, in Open vSwitch's normal form. */
  readonly text: string;
  readonly #byName: Map<string, Table>;

  constructor(json: Json) {
    const { name, tables, version, cksum } = schemaMembers(json, () => 'the schema');
    if (version !== undefined && !/^\d+\.\d+\.\d+$/.test(version)) {
      throw syntaxError(`the schema's version is ${quote(version)}, not three numbers such as "1.0.0"`, version);
    }
    if (cksum && !isStorable(cksum)) throw syntaxError("the schema's cksum has a NUL or a lone surrogate", cksum);
    this.name = name;
    this.version = version ?? '';
    this.tables = Object.keys(tables)
      .sort()
      .map((name, index) =>
        withErrorPrefix(`table ${quote(name)}`, () => {
          checkName(name);
          return new Table(name, tables[name], index);
        }),
      );
    this.#byName = new Map(this.tables.map((table) => [table.name, table]));
    // In a schema that marks no table as a root, every table is one (RFC 7047), so no row is garbage collected.
    if (!this.tables.some(({ isRoot }) => isRoot)) for (const table of this.tables) table.isRoot = true;
    for (const table of this.tables) this.#link(table);

    const hasNonRootTables = this.tables.some(({ isRoot }) => !isRoot);
    const described: JsonObject = {};
    for (const table of this.tables) described[table.name] = table.describe(hasNonRootTables);
    this.text = expandSubnormalReals(formatJson({ name, version, cksum: cksum || undefined, tables: described }));
  }

  /** Parses a schema's JSON text, which may start with a byte-order mark. */
  static parse(text: string): Schema {
    return new Schema(parseJson(text.replace(/^\ufeff/, '')));
  }

  /** Records the table's references in `table.strong` and `table.weak`, and marks the tables that they refer to. */
  #link(table: Table): void {
    for (const column of table.declared) {
      for (const side of ['keys', 'values'] as const) {
        const base = side === 'keys' ? column.type.key : column.type.value;
        if (!base?.refTable) continue;
        const target = this.#byName.get(base.refTable);
        if (!target) {
          throw syntaxError(`table "${table.name}": column "${column.name}": there is no table "${base.refTable}"`);
        }
        (base.isWeak ? table.weak : table.strong).push({ column, side, target });
        target[base.isWeak ? 'isWeakTarget' : 'isStrongTarget'] = true;
        // Such a column must be stored, or the rows that it keeps alive would be garbage collected after a restart.
        if (!base.isWeak && !target.isRoot) column.isEphemeral = false;
      }
    }
  }

  findTable(name: string): Table | undefined {
    return this.#byName.get(name);
  }

  table(name: string, syntax?: Json): Table {
    const table = this.#byName.get(name);
    if (table) return table;
    throw syntaxError(`database ${this.name} has no table ${quote(name)}`, syntax);
  }
}

/**
 * Writes out each subnormal real in full, as `formatAtom` does, since Open vSwitch would refuse the short form. The
 * pattern matches strings only so that digits inside them are left alone.
 */
export function expandSubnormalReals(json: string): string {
  return json.replace(/"(?:[^"\\]+|\\.)*"|[\d.]+e-3\d\d/g, (token) =>
    token[0] === '"' ? token : escapeJson(token, 0),
  );
}
