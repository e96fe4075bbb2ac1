// The exports of `shared-cuckoo/ovsdb` that are the same in every runtime. index.ts and portable.ts each re-export
// these, and add their own `openDatabase`, `connect` and `serveOvsdb`.

export { attachDatabase } from './embedded/attach.js';
export type { AbortOptions, Database, Operation, Result, TransactionOptions } from './embedded/database.js';
export { defineSchema } from './embedded/define-schema.js';
export type { OpenDatabase } from './embedded/open-handle.js';
export type {
  DefinedSchema,
  NewRow,
  Row,
  SchemaDefinition,
  TransactionOf,
  UpdateOf,
  ViewOf,
} from './embedded/schema-types.js';
export type {
  FindOptions,
  MonitorRequest,
  OldView,
  PlainRow,
  TableView,
  Transaction,
  TransactionTable,
  Update,
  Value,
  View,
} from './embedded/view-types.js';
export { OvsdbError } from './values/error.js';
export type { Json, JsonObject } from './values/json.js';
