// A TCP proxy on loopback, through which a test sees and disturbs what a client and a server say.

import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * `address` is the server's, as `tcp:…` or `unix:…`, and `proxy.target` changes it. `proxy.sent` and `proxy.received`
 * are all that clients have sent and got. `proxy.onRequest` and `proxy.onReply` may change a piece of text, or drop it
 * with ''.
 */
export async function startProxy(address) {
  const sockets = new Set();
  const proxy = { target: address, sent: '', received: '', connections: 0, onRequest: String, onReply: String };
  proxy.cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  /** Keeps all that the server sends from its clients, until one of them has sent this text. */
  proxy.withholdUntilSent = (awaited) => {
    const { length } = proxy.sent;
    let withheld = '';
    proxy.onReply = (text) => {
      withheld += text;
      if (!proxy.sent.includes(awaited, length)) return '';
      proxy.onReply = String;
      return withheld;
    };
  };
  const server = createServer((near) => {
    const [, transport, rest] = /^(\w+):(.*)$/.exec(proxy.target);
    const far = transport === 'unix' ? connect(rest) : connect(Number(rest.split(':')[1]), '127.0.0.1');
    proxy.connections++;
    for (const [from, to, log, hook] of [
      [near, far, 'sent', 'onRequest'],
      [far, near, 'received', 'onReply'],
    ]) {
      sockets.add(from.setEncoding('utf8').setNoDelay());
      from.on('data', (piece) => {
        const text = proxy[hook](piece);
        proxy[log] += text;
        to.write(text);
      });
      // An error is followed by `close`, which passes it on.
      from.on('error', () => {}).on('close', () => sockets.delete(from) && to.destroy());
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    proxy.cut();
  });
  return Object.assign(proxy, { address: `tcp:127.0.0.1:${server.address().port}` });
}
