import { standing } from './etcd.js';
import { until } from './processes.js';

/** A client of a relay that has reached its source. A relay drops its clients when its first rows arrive. */
export const connectedClient = (relay, name = 'Net') =>
  until(async () => {
    const client = await relay.connect();
    const isReady = await client
      .call('get_schema', name)
      .then(async () => (await standing(client, name)).connected)
      .catch(() => false);
    return isReady ? client : void (await client.close());
  });
