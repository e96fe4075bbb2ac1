// Finds out whether a peer is still taking a connection's output. The system buffers megabytes of it, and tells Node of
// room only when much of that has gone, so a slow peer's progress shows only in the system's own counts. Reading those
// needs Linux and the optional package koffi; elsewhere, Node's counts have to do.

import type { Socket } from 'node:net';
import { type LoadedLibc, loadLibc } from '../../bindings/native/koffi.js';
import type { Text } from '../rows/format-table.js';
import { descriptorOf } from './socket-writer.js';

const FUNCTIONS = {
  getsockopt: 'int getsockopt(int, int, int, void *, void *)',
  ioctl: 'int ioctl(int, unsigned long, void *)',
} as const;
// Linux's numbers on x64 and arm64.
const [IPPROTO_TCP, TCP_INFO, SIOCOUTQ] = [6, 11, 0x5411];
/** The offsets of `tcpi_bytes_acked` and `tcpi_notsent_bytes` in `struct tcp_info`, and the length up to their end. */
const [BYTES_ACKED, NOT_SENT_BYTES, INFO_BYTES] = [120, 144, 148];

let libc: LoadedLibc<keyof typeof FUNCTIONS> | undefined;

/** Starts to load what `sampleDelivery` needs to read the system's counts. */
export function prepareDelivery(): void {
  if (libc || !['x64', 'arm64'].includes(process.arch)) return;
  void loadLibc(FUNCTIONS).then((loaded) => {
    if (typeof loaded !== 'string') libc = loaded;
  });
}

/** The state of one of the queues through which output passes. */
interface Queue {
  /** Whether output is waiting in it for the peer to make room. */
  readonly isWaiting: boolean;
  /** A number that rises only as bytes leave the queue. */
  readonly delivered: number;
}

/** Node's queue, and the system's if it can be read. */
export type Delivery = readonly Queue[];

function systemQueue(socket: Socket): Queue | undefined {
  const fd = descriptorOf(socket);
  if (!libc || fd === undefined) return undefined;
  const { getsockopt, ioctl } = libc.functions;
  const [info, number] = [new Uint8Array(INFO_BYTES), Int32Array.of(INFO_BYTES)];
  if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, info, number) === 0 && number[0] === INFO_BYTES) {
    const fields = new DataView(info.buffer);
    return {
      isWaiting: fields.getUint32(NOT_SENT_BYTES, true) > 0,
      delivered: Number(fields.getBigUint64(BYTES_ACKED, true)),
    };
  }
  // A Unix socket tells only how much its peer has not read.
  return ioctl(fd, SIOCOUTQ, number) === 0 ? { isWaiting: number[0] > 0, delivered: -number[0] } : undefined;
}

function ownQueue(socket: Socket): Queue {
  const {
    bytesWritten,
    writableLength,
    writableBuffer = [],
  } = socket as Socket & { writableBuffer?: { chunk: Text }[] };
  // Node counts a waiting string in bytes in the one total, and in characters in the other.
  const surplus = writableBuffer.reduce((sum, { chunk }) => sum + Buffer.byteLength(chunk) - chunk.length, 0);
  return { isWaiting: writableLength > 0, delivered: bytesWritten - writableLength - surplus };
}

export function sampleDelivery(socket: Socket): Delivery {
  const own = ownQueue(socket);
  const system = systemQueue(socket);
  return system ? [own, system] : [own];
}

/**
 * Returns how many bytes the peer has made room for between two samples. Output that never had to wait does not count,
 * since the system of a frozen peer also takes output until its buffer is full.
 */
export const progressBetween = (before: Delivery, after: Delivery): number =>
  Math.max(
    0,
    ...before.map(({ isWaiting, delivered }, at) => (isWaiting && after[at] ? after[at].delivered - delivered : 0)),
  );
