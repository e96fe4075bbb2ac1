// Starts a new connection's monitors: one of the server's status, and then one of the rows that the client copies.
//
// The client does not declare itself aware of changes to databases. So a server ends the connection whenever it
// converts or removes the database, and the schema that is read here holds for as long as the connection does.

import { OvsdbError } from '../values/error.js';
import { isObject, type Json, type JsonObject } from '../values/json.js';
import { Schema } from '../values/schema.js';
import { parseUuid, ZERO_UUID } from '../values/uuid.js';
import type { Copy } from './copy.js';
import { type CopyOptions, type CopyPlan, planCopy } from './copy-plan.js';
import type { RpcClient } from './rpc-client.js';
import { type ServerChoice, STATUS_COLUMNS } from './server-choice.js';

const [STATUS_ID, ROWS_ID] = ['status', 'rows'];
/** The kinds of monitor, best first. Only the first can resume, and the last has no conditions. */
const METHODS = ['monitor_cond_since', 'monitor_cond', 'monitor'];

export interface Subscription extends CopyOptions {
  readonly name: string;
  readonly copy: Copy;
  readonly choice: ServerChoice;
  /** Called when the server has been accepted, and is about to be asked for its rows. */
  onLoading(): void;
}

const idOf = (json: Json): string => parseUuid(json) ?? ZERO_UUID;

/** Resolves once the server has been accepted. The connection is dropped if a later change makes the server unfit. */
function watchStatus(rpc: RpcClient, { name, choice, copy }: Subscription): Promise<void> {
  let status: { uuid: string; row: JsonObject } | undefined;
  function onStatus(updates: Json): void {
    for (const [uuid, update] of Object.entries<JsonObject>(Object(updates).Database ?? {})) {
      if (isObject(update.new) && update.new.name === name) status = { uuid, row: update.new };
      else if (uuid === status?.uuid) status = undefined;
    }
    choice.check(name, status?.row);
  }
  rpc.listeners.set('update', ([id, updates]) => {
    if (id === STATUS_ID) onStatus(updates);
    else if (copy.isFull) return false;
    else copy.update(rpc, updates, ZERO_UUID);
    return true;
  });
  return new Promise((resolve, reject) => {
    rpc.request('monitor', ['_Server', STATUS_ID, { Database: { columns: STATUS_COLUMNS } }], {
      onResult: (updates) => resolve(onStatus(updates)),
      // A server that has only what RFC 7047 asks for has no `_Server`.
      onError: () => resolve(),
      onLost: reject,
    });
  });
}

/** Resolves once the copy shows the monitor's reply. */
function monitorRows(rpc: RpcClient, { name, copy }: Subscription, plan: CopyPlan, method: string): Promise<void> {
  const canResume = method === METHODS[0];
  const since = canResume ? [copy.follows(plan) ? copy.lastId : ZERO_UUID] : [];
  return new Promise((resolve, reject) => {
    void rpc.closed.then(reject);
    rpc.request(method, [name, ROWS_ID, plan.requests, ...since], {
      onResult(result) {
        const [isResumed, id, updates] = canResume ? (result as Json[]) : [false, null, result];
        if (isResumed === true && since[0] !== ZERO_UUID) copy.update(rpc, updates, idOf(id), resolve);
        else copy.load(rpc, plan, updates, idOf(id), resolve);
      },
      onError: reject,
    });
  });
}

/** Resolves once the copy is up to date, and is following the server. Rejects if the server is unfit, or is lost. */
export async function subscribe(rpc: RpcClient, subscription: Subscription): Promise<void> {
  const { name, copy } = subscription;
  await watchStatus(rpc, subscription);
  const plan = planCopy(new Schema(await rpc.call('get_schema', [name])), subscription);
  function onUpdates(updates: Json, id: Json): boolean {
    if (copy.isFull) return false;
    copy.update(rpc, updates, idOf(id));
    return true;
  }
  rpc.listeners.set('update2', ([, updates]) => onUpdates(updates, null));
  rpc.listeners.set('update3', ([, id, updates]) => onUpdates(updates, id));
  rpc.listeners.set('monitor_canceled', () => {
    throw new Error('the server has canceled the monitor');
  });
  // What an earlier connection has brought decides where this one resumes.
  await copy.settled();
  subscription.onLoading();
  for (const method of METHODS) {
    try {
      return await monitorRows(rpc, subscription, plan, method);
    } catch (error) {
      if (!(error instanceof OvsdbError && error.error === 'unknown method') || method === METHODS.at(-1)) throw error;
    }
  }
}
