import { expect, test } from 'vitest';
import { commit, insert, many, named, namesIn, open, ref, remove, update } from '../../support/ovsdb.js';

const name = { type: 'string' };
const columns = { name, owned: many(ref('Item', 'weak'), ref('Part')), seen: many(ref('Part', 'weak')) };
const SCHEMA = { name: 'Net', tables: { Item: { isRoot: true, columns }, Part: { columns: { name } } } };

test('a new weak reference goes if its row becomes garbage through the removal of another', async () => {
  const database = await open({ schema: SCHEMA });
  const [{ uuid: part }] = await commit(
    database,
    { op: 'insert', table: 'Part', row: {}, 'uuid-name': 'part' },
    insert({ name: 'key' }, { 'uuid-name': 'key' }),
    insert({
      name: 'owner',
      owned: new Map([
        [
          ['named-uuid', 'key'],
          ['named-uuid', 'part'],
        ],
      ]),
    }),
  );
  await commit(database, update(named('owner'), { seen: part }), remove(named('key')));
  expect(namesIn(database, 'Part')).toEqual([]);
  expect(database.read((view) => [...view.table('Item')])).toMatchObject([{ owned: new Map(), seen: [] }]);
});
