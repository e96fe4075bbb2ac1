// Node 20's workers cannot share a listening socket, so the main thread passes each request on to the next worker.

import { createServer, request, type Server } from 'node:http';
import { pipeline } from 'node:stream';

export function createFront(ports: number[]): Server {
  let turn = 0;
  return createServer((incoming, outgoing) => {
    const port = ports[turn++ % ports.length];
    // Replaced, not added to: a client must not choose the name under which it is counted.
    const headers = { ...incoming.headers, 'x-forwarded-for': incoming.socket.remoteAddress ?? '' };
    const passed = request({ host: '127.0.0.1', port, method: incoming.method, path: incoming.url, headers });
    passed.on('response', (answer) => {
      pipeline(answer, outgoing.writeHead(answer.statusCode ?? 502, answer.headers), () => {});
    });
    passed.on('error', () => outgoing.destroy());
    pipeline(incoming, passed, () => {});
  });
}
