// A shop. An order owns its lines: when it goes, they go too.

export const schema = {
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
      columns: { lines: { type: { key: { type: 'uuid', refTable: 'Line' }, min: 1, max: 'unlimited' } } },
    },
    Line: {
      columns: { product: { type: { key: { type: 'uuid', refTable: 'Product' } } }, count: { type: 'integer' } },
    },
  },
};

export const FIRST_STOCK = 1000;

export interface Product {
  _uuid: string;
  name: string;
  stock: number;
}

export interface Line {
  product: string;
  count: number;
}
