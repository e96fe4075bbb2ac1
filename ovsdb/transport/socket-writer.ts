// Writes short texts to a socket. While Node has nothing queued for a plain socket, a text goes straight to its
// descriptor, which costs about half as much as Node's streams do. That counts when one commit goes to many monitors.

import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';

/** Returns the socket's descriptor, where the runtime shows it. It is valid only while the socket is open. */
export function descriptorOf(socket: Socket): number | undefined {
  const fd = (socket as { _handle?: { fd?: number } })._handle?.fd;
  return fd !== undefined && fd >= 0 ? fd : undefined;
}

/** Other runtimes may queue output where `writableLength` does not show it. */
const IS_NODE = !process.versions.bun && !process.versions.deno;

/** Returns a function that does what `socket.write` does. Call that only while the socket is writable. */
export function socketWriter(socket: Socket): (text: string) => void {
  const fd = IS_NODE && !(socket as TLSSocket).encrypted ? descriptorOf(socket) : undefined;
  return (text) => {
    let written = 0;
    try {
      if (fd !== undefined && socket.writableLength === 0) written = writeSync(fd, text);
    } catch (error) {
      if (!(error as NodeJS.ErrnoException).syscall) throw error;
      // The socket is full or broken. Its stream either waits for room, or meets the same error and reports it.
    }
    if (written === 0) socket.write(text);
    else if (written < Buffer.byteLength(text)) socket.write(Buffer.from(text).subarray(written));
  };
}
