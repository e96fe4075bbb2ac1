// The cluster suite's client. It does as little as it can, since six servers share the processors with it. Requests are
// made beforehand, and replies are counted by a word that each has once.

import { once } from 'node:events';
import { connect } from 'node:net';

export const request = (/** @type {string} */ method, /** @type {unknown[]} */ params, id = 0) =>
  JSON.stringify({ method, params, id });

/** @param {Buffer} bytes @param {string} word */
function occurrences(bytes, word) {
  let count = 0;
  for (let at = bytes.indexOf(word); at >= 0; at = bytes.indexOf(word, at + word.length)) count++;
  return count;
}

/** All sockets read into this, without a stream. */
const READ = Buffer.alloc(2 ** 18);

export class Wire {
  /** @type {import('node:net').Socket} */
  socket;
  /** @type {((length: number) => void) | undefined} */
  #onData;

  /** @param {string} address */
  static async to(address) {
    const wire = new Wire();
    const onread = { buffer: READ, callback: (length) => wire.#onData?.(length) };
    wire.socket = connect({ path: address.slice('unix:'.length), onread });
    await once(wire.socket, 'connect');
    wire.socket.on('error', () => {});
    return wire;
  }

  /**
   * Sends `text`, and resolves with the chunks that have come once they have `word` so many times.
   * @param {string | Buffer} text @param {string} word @returns {Promise<Buffer[]>}
   */
  exchange(text, word, count = 1) {
    const chunks = [];
    let [seen, tail] = [0, Buffer.alloc(0)];
    return new Promise((resolve, reject) => {
      this.#onData = (length) => {
        const chunk = Buffer.from(READ.subarray(0, length));
        if (chunk.length < 1000 && chunk.includes('"details"')) reject(new Error(`A request has failed: ${chunk}`));
        chunks.push(chunk);
        const seam = Buffer.concat([tail, chunk.subarray(0, word.length - 1)]);
        seen += occurrences(seam, word) + occurrences(chunk, word);
        tail = (chunk.length < word.length ? seam : chunk).subarray(1 - word.length);
        if (seen >= count) resolve(chunks);
      };
      if (text.length > 0) this.socket.write(text);
    });
  }
}
