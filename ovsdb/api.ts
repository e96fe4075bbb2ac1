// The exports of `shared-cuckoo/ovsdb` that are the same in every runtime. index.ts and portable.ts each re-export
// these, and add their own `openDatabase` and `serveOvsdb`.

export { type AbortOptions, attachDatabase, type Database, type Operation, type Result } from './embedded/database.js';
export type { OpenDatabase } from './embedded/instance.js';
export type { MonitorRequest, Update } from './embedded/monitor-iterator.js';
export type { PlainRow, TableView, Value, View } from './embedded/view.js';
export { OvsdbError } from './values/error.js';
export type { Json, JsonObject } from './values/json.js';
