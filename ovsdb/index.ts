// The entry point of `shared-cuckoo/ovsdb` in Node, Deno and Bun, which have files and sockets.

export * from './api.js';
export { type ConnectOptions, connect } from './client/connect.js';
export type { EtcdOptions } from './cluster/options.js';
export { type DatabaseOptions, openDatabase } from './open/open-database.js';
export { type OvsdbServer, type ServerOptions, serveOvsdb } from './server/serve-ovsdb.js';
export type { TlsOptions } from './transport/tls-options.js';
