// Role-based access control, tested directly on the engine. test/interop/tls.test.js tests it with real certificates.

import { expect, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { Request } from '../../../dist/ovsdb/engine/request.js';
import { formatJson, parseJson } from '../../../dist/ovsdb/values/json.js';
import {
  commit,
  errorOf,
  GUARDED,
  insert,
  mutate,
  named,
  open,
  permit,
  remove,
  select,
  update,
} from '../../support/ovsdb.js';

const part = (name) => ({ op: 'insert', table: 'Part', 'uuid-name': 'p', row: { name } });
const holding = { parts: ['named-uuid', 'p'] };
const pair = (key, value) => new Map([[key, value]]);
const DENIED = 'permission error';

test.each([
  ['inserts its own row', [insert({ name: 'new', options: pair('owner', 'me') })], undefined],
  ['inserts another’s', [insert({ name: 'new', note: 'me', options: pair('other', 'me') })], DENIED],
  ['updates its own', [update(named('me'), { n: 1 })], undefined],
  ['updates another’s', [update(named('you'), { n: 1 })], DENIED],
  ['updates all', [update([], { n: 1 })], DENIED],
  ['claims another’s', [update(named('you'), { options: pair('owner', 'me') })], DENIED],
  ['updates another column', [update(named('me'), { real: 0 })], DENIED],
  ['mutates its own', [mutate(named('me'), ['n', '+=', 1])], undefined],
  ['mutates another’s', [mutate(named('you'), ['n', '+=', 1])], DENIED],
  ['mutates another column too', [mutate(named('me'), ['n', '+=', 1], ['words', 'insert', 'w'])], DENIED],
  ['sets its key', [mutate(named('me'), ['options', 'insert', pair('free', 'x')])], undefined],
  ['sets another key', [mutate(named('me'), ['options', 'insert', pair('owner', 'you')])], DENIED],
  ['removes another key', [mutate(named('me'), ['options', 'delete', 'fixed'])], DENIED],
  ['replaces the map', [update(named('me'), { options: pair('free', 'x') })], DENIED],
  ['deletes its own, with its part', [remove(named('me'))], undefined],
  ['deletes another’s', [remove(named('you'))], DENIED],
  ['drops its own part', [update(named('me'), { parts: new Set() })], undefined],
  ['drops another’s part', [update(named('lent'), { parts: new Set() })], undefined],
  ['deletes what holds another’s part', [remove(named('lent'))], undefined],
  ['deletes another’s part', [{ op: 'delete', table: 'Part', where: named('you') }], DENIED],
  ['inserts another’s part', [part('you'), update(named('me'), holding)], DENIED],
  ['changes the rules', [{ op: 'update', table: 'RBAC_Permission', where: [false], row: {} }], DENIED],
  ['reads', [select()], undefined],
  ['has no certificate', [update(named('me'), { n: 1 })], DENIED, { id: undefined }],
  ['has part of a name', [update(named('me'), { n: 1 })], DENIED, { id: 'm' }],
  ['has an unknown role', [update(named('me'), { n: 1 })], DENIED, { role: 'other' }],
])('a client that %s', async (_, operations, error, identity = {}) => {
  const database = await open({ schema: GUARDED });
  await commit(
    database,
    permit('agent', {
      Item: {
        authorization: new Set(['name', 'options:owner']),
        insert_delete: true,
        update: new Set(['n', 'parts', 'options:free']),
      },
      Part: { authorization: 'name', insert_delete: true },
    }),
  );
  await commit(
    database,
    part('me'),
    insert({ name: 'me', options: pair('fixed', 'x'), ...holding }),
    insert({ name: 'you' }),
  );
  await commit(database, part('you'), insert({ name: 'lent', options: pair('owner', 'me'), ...holding }));
  const client = {
    readOnlyReason: undefined,
    identity: { role: 'agent', id: 'me', ...identity },
    ownsLock: () => false,
  };
  const results = await new Promise((answer) =>
    instances.get(database).engine.submit(new Request(parseJson(formatJson(operations)), client, { answer })),
  );
  expect(errorOf(parseJson(results))).toBe(error);
});
