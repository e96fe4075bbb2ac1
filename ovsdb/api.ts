// What `shared-cuckoo/ovsdb` exports in every runtime, beside `openDatabase` and `serveOvsdb`.

export { type AbortOptions, attachDatabase, type Database, type Operation, type Result } from './embedded/database.js';
export type { OpenDatabase } from './embedded/instance.js';
export type { MonitorRequest, Update } from './embedded/monitor-iterator.js';
export type { PlainRow, TableView, Value, View } from './embedded/view.js';
export { OvsdbError } from './values/error.js';
export type { Json, JsonObject } from './values/json.js';
