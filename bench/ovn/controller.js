// A client of the southbound database that asks for what ovn-controller asks for, and does nothing with it.
//
// The tables, columns and requests are those of ovn-controller 23.03. That version takes every Logical_DP_Group and all
// their flows. This client, like some other versions, has an `includes` clause for each of its datapaths instead.

import { Connection, KEPT_BYTES, resultOf } from '../ovsdb/connection.js';
import { times } from '../ovsdb/data.js';
import {
  chassisName,
  chassisUuid,
  PORTS_PER_CHASSIS,
  portName,
  SOUTHBOUND,
  switchName,
  switchOf,
  updateBinding,
} from './network.js';

const MONITOR_ID = ['monid', SOUTHBOUND];
const NO_TRANSACTION = '00000000-0000-0000-0000-000000000000';
/** ovn-controller does not monitor the `external_ids` of these tables. */
const WITHOUT_EXTERNAL_IDS = new Set([
  'SB_Global',
  'SSL',
  'Chassis_Private',
  'Gateway_Chassis',
  'HA_Chassis',
  'HA_Chassis_Group',
  'Logical_Flow',
  'Port_Binding',
]);

/** By table, the columns that ovn-controller monitors. */
export function monitoredColumns(schema) {
  const entry = ([table, { columns }]) => [
    table,
    Object.keys(columns).filter((column) => column !== 'external_ids' || !WITHOUT_EXTERNAL_IDS.has(table)),
  ];
  return Object.fromEntries(
    Object.entries(schema.tables)
      .filter(([table]) => table !== 'Connection')
      .map(entry),
  );
}

export class Controller {
  /** The name of each local port's switch, by the port's name. @type {Map<string, string>} */
  #ports = new Map();
  #compiled;
  #expected;
  /** @type {Connection} */
  connection;
  /** By table, the clauses that the server was last sent. A row must match any one of them. */
  conditions;
  /** The unparsed first contents and updates, if this client keeps them. @type {Buffer[] | undefined} */
  messages;

  /**
   * @param {import('./compile.js').Compiled} compiled
   * @param {number} number Beyond the network's chassis, clients overlap others' ports, so that no two ask for the
   * same.
   * @param {{ pace?: import('../ovsdb/connection.js').Pace, keepsMessages: boolean }} manner
   */
  constructor(compiled, number, { pace, keepsMessages }) {
    this.#compiled = compiled;
    this.number = number;
    this.pace = pace;
    this.messages = keepsMessages ? [] : undefined;
    const { ports, chassis } = compiled.size;
    const first = (number % chassis) * PORTS_PER_CHASSIS + Math.floor(number / chassis) * 7;
    for (const port of times(PORTS_PER_CHASSIS, (n) => (first + n) % ports))
      this.#ports.set(portName(port), switchName(switchOf(port)));
    this.conditions = this.#wantedConditions();
  }

  #wantedConditions() {
    const switches = [...new Set(this.#ports.values())].filter(Boolean).map((name) => this.#compiled.switches[name]);
    const datapaths = switches.map(({ datapath }) => ['uuid', datapath]);
    const groups = [...new Set(switches.flatMap(({ groups }) => groups))].map((uuid) => ['uuid', uuid]);
    const [name, chassis, ports] = [chassisName(this.number), chassisUuid(this.number), [...this.#ports.keys()]];
    const any = (column, values, operator = '==') => values.map((value) => [column, operator, value]);
    const gateways = ['l2gateway-chassis', 'l3gateway-chassis'].map((key) => ['map', [[key, name]]]);
    return {
      Port_Binding: [
        ...any('type', ['patch', 'chassisredirect', 'external']),
        ...any('chassis', [chassis]),
        ...any('requested_chassis', [chassis]),
        ...any('options', gateways, 'includes'),
        ...any('logical_port', ports),
        ...any('parent_port', ports),
        ...any('datapath', datapaths),
      ],
      Logical_Flow: [...any('logical_datapath', datapaths), ...any('logical_dp_group', groups)],
      Logical_DP_Group: any('datapaths', datapaths, 'includes'),
      DNS: any('datapaths', datapaths, 'includes'),
      MAC_Binding: any('datapath', datapaths),
      Multicast_Group: any('datapath', datapaths),
      IP_Multicast: any('datapath', datapaths),
      Controller_Event: any('chassis', [chassis]),
      IGMP_Group: any('chassis', [chassis]),
      Chassis_Private: any('name', [name]),
      Chassis_Template_Var: any('chassis', [name]),
    };
  }

  /** Connects, and makes the requests that come before the monitor. */
  async connect(/** @type {string} */ address) {
    this.connection = await Connection.open(address, this.pace?.bytes);
    await this.connection.call('get_schema', '_Server');
    await this.connection.call('monitor_cond', '_Server', ['monid', '_Server'], { Database: [{}] });
    await this.connection.call('set_db_change_aware', true);
    this.connection.pace = this.pace;
    this.connection.onNotification = (bytes) => {
      this.messages?.push(bytes);
      if (!this.#expected || !bytes.includes(this.#expected.mark)) return;
      this.#expected.resolve();
      this.#expected = undefined;
    };
  }

  /** Starts the monitor, and resolves when its first contents have arrived. */
  async monitor() {
    const request = ([table, columns]) => [table, [{ columns, where: this.conditions[table] }]];
    const requests = Object.fromEntries(Object.entries(monitoredColumns(this.#compiled.schema)).map(request));
    const params = [SOUTHBOUND, MONITOR_ID, requests, NO_TRANSACTION];
    const reply = await this.connection.callUnparsed('monitor_cond_since', params, !this.messages);
    // An update in the same read as the reply has been kept already.
    this.messages?.unshift(reply);
    // A refusal is short, and the contents never are.
    if (reply.length < KEPT_BYTES) resultOf(JSON.parse(reply.toString()));
  }

  /** Resolves when an update that has the text `mark` arrives. */
  hears(/** @type {string} */ mark) {
    return new Promise((resolve) => {
      this.#expected = { mark, resolve };
    });
  }

  /** Sends the whole list of clauses of each table whose list has changed. */
  #changeConditions() {
    const before = this.conditions;
    this.conditions = this.#wantedConditions();
    const changes = Object.entries(this.conditions)
      .filter(([table, where]) => where.length !== before[table].length)
      .map(([table, where]) => [table, [{ where }]]);
    return this.connection.call('monitor_cond_change', MONITOR_ID, MONITOR_ID, Object.fromEntries(changes));
  }

  #update(binding, row) {
    const comment = { op: 'comment', comment: 'ovn-controller' };
    return this.connection.call('transact', SOUTHBOUND, updateBinding(binding, row), comment);
  }

  /** Asks for a new local port by its name, claims it, asks for the rows of its switch, and reports that it is up. */
  async bind({ name, onSwitch, binding }) {
    this.#ports.set(name, '');
    await this.#changeConditions();
    await this.#update(binding, { chassis: chassisUuid(this.number) });
    this.#ports.set(name, onSwitch);
    await this.#changeConditions();
    await this.#update(binding, { up: true });
  }

  /** Gives a port up, and stops asking for it and its switch. */
  async release({ name, binding }) {
    await this.#update(binding, { chassis: ['set', []], up: false });
    this.#ports.delete(name);
    await this.#changeConditions();
  }
}
