// A shop. An order owns its lines: when it goes, they go too.

import { defineSchema } from 'shared-cuckoo/ovsdb';

export const schema = defineSchema({
  name: 'Shop',
  version: '1.0.0',
  tables: {
    Product: {
      isRoot: true,
      indexes: [['name']],
      columns: { name: { type: 'string' }, stock: { type: { key: { type: 'integer', minInteger: 0 } } } },
    },
    Order: {
      isRoot: true,
      columns: {
        state: { type: { key: { type: 'string', enum: ['set', ['placed', 'packed']] } } },
        lines: { type: { key: { type: 'uuid', refTable: 'Line' }, min: 1, max: 'unlimited' } },
      },
    },
    Line: {
      columns: { product: { type: { key: { type: 'uuid', refTable: 'Product' } } }, count: { type: 'integer' } },
    },
  },
});

export const PRODUCTS = ['tea', 'coffee', 'cocoa'];
export const FIRST_STOCK = 1000;
