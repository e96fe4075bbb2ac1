// The client for etcd. It sends new calls to one member at a time, and moves to the next when a call fails. It repeats
// only a call that etcd has rejected for want of a login, since otherwise only the caller knows what is safe to repeat.

import type { EtcdOptions } from '../options.js';
import { type Timers, timersOf } from '../timers.js';
import { Channel } from './channel.js';
import { Credentials } from './credentials.js';
import { EtcdFault, isRefusal, needsLogin } from './fault.js';
import { AUTHENTICATE, type KeyValue, type Method, STATUS, WATCH, type WatchRequest } from './messages.js';

export interface Watcher {
  /** Called once etcd has set up all of the watch's requests. */
  onStart(): void;
  onChange(changed: KeyValue, isDelete: boolean): void;
}

export class Etcd {
  readonly members: readonly string[];
  readonly timers: Timers;
  readonly #credentials: Credentials;
  #index: number;
  /** The channel that takes new calls. */
  #channel: Channel | undefined;
  /** All channels that have not closed, retired ones too. */
  readonly #channels = new Set<Channel>();
  /** For each watch, the function that ends it. */
  readonly #watches = new Set<() => void>();
  #isClosed = false;

  /** Throws if the options are wrong. The first call or watch makes the connection. */
  constructor(members: readonly string[], options: EtcdOptions, warn: (message: string) => void) {
    this.members = members;
    this.timers = timersOf(options);
    this.#credentials = new Credentials(options, warn);
    this.#index = Math.floor(Math.random() * members.length);
  }

  /** The address of the etcd member that is in use, or that the next call will use. */
  get member(): string {
    return this.members[this.#index];
  }

  #connect(address: string): Channel {
    if (this.#isClosed) throw new EtcdFault('the connection to etcd has been closed', true);
    const channel = new Channel(address, this.#credentials.tls);
    this.#channels.add(channel);
    channel.onClose = () => this.#channels.delete(channel);
    return channel;
  }

  #current(): Channel {
    if (this.#channel?.isOpen === false) this.#moveOn(this.#channel);
    this.#channel ??= this.#connect(this.member);
    return this.#channel;
  }

  /** Sends new calls to the member at `index`, unless that has happened since `channel` was in use. */
  #moveOn(channel: Channel, index = (this.#index + 1) % this.members.length): void {
    if (channel !== this.#channel) return;
    this.#channel = undefined;
    this.#index = index;
    this.endWatches();
    channel.retire(this.timers.quickCallMs);
  }

  async #callOn<Request, Response>(
    channel: Channel,
    method: Method<Request, Response>,
    request: Request,
    token: string | undefined,
    milliseconds: number,
  ): Promise<Response> {
    try {
      return await channel.call(method, request, token, milliseconds);
    } catch (error) {
      if (!isRefusal(error)) this.#moveOn(channel);
      throw error;
    }
  }

  #logIn(token: string | undefined, fault: EtcdFault): Promise<void> {
    return this.#credentials.replace(token, fault, async (user, password) => {
      const login = this.#callOn(this.#current(), AUTHENTICATE, { user, password }, undefined, this.timers.callMs);
      return (await login).token;
    });
  }

  /**
   * Makes a call. Rejects with `EtcdFault` if it fails or takes longer than `milliseconds`. That ends no other call,
   * unless the member has stopped answering altogether.
   */
  async call<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    milliseconds: number,
  ): Promise<Response> {
    const { token } = this.#credentials;
    try {
      return await this.#callOn(this.#current(), method, request, token, milliseconds);
    } catch (error) {
      if (!needsLogin(error)) throw error;
      await this.#logIn(token, error as EtcdFault).catch((cause) => {
        throw cause instanceof EtcdFault ? new EtcdFault(cause.message, true) : cause;
      });
      return this.#callOn(this.#current(), method, request, this.#credentials.token, milliseconds);
    }
  }

  /**
   * Moves to the member that is etcd's own leader, if it is among the addresses, since any other has to pass each call
   * on to it. `leader` is its id. Members that do not answer are passed over.
   */
  async moveTo(leader: number): Promise<void> {
    const current = this.#channel;
    for (const [index, address] of this.members.entries()) {
      if (!current || current !== this.#channel) return;
      if (index === this.#index) continue;
      const channel = this.#connect(address);
      const status = await channel
        .call(STATUS, undefined, this.#credentials.token, this.timers.quickCallMs)
        .catch((error) => {
          if (!(error instanceof EtcdFault)) throw error;
        });
      if (status?.member !== leader || current !== this.#channel) {
        channel.close();
        continue;
      }
      this.#moveOn(current, index);
      this.#channel = channel;
    }
  }

  /**
   * Watches keys, on the connection that the other calls use, so that their failure also shows that the watch is dead.
   * Resolves when the watch has ended: with the fault if it has failed, and otherwise with `undefined`.
   */
  async watch(requests: WatchRequest[], watcher: Watcher): Promise<EtcdFault | undefined> {
    const { token } = this.#credentials;
    const fault = await new Promise<EtcdFault | undefined>((resolve) => {
      let created = 0;
      const stop = (fault?: EtcdFault): void => {
        this.#watches.delete(stop);
        end();
        resolve(fault);
      };
      const channel = this.#current();
      const end = channel.open(
        WATCH,
        requests,
        { token, staysOpen: true },
        {
          onMessage({ isCreated, cancelReason, events }) {
            if (cancelReason !== undefined) return stop(new EtcdFault(`etcd at ${channel.address}: ${cancelReason}`));
            if (isCreated && ++created === requests.length) watcher.onStart();
            for (const { changed, isDelete } of events) watcher.onChange(changed, isDelete);
          },
          onEnd: stop,
        },
      );
      this.#watches.add(stop);
    });
    // etcd checks a stream's token when a watch is created, so the next watch needs a new one.
    if (needsLogin(fault)) await this.#logIn(token, fault as EtcdFault);
    return fault;
  }

  endWatches(): void {
    for (const stop of this.#watches) stop();
  }

  /** Fails all calls, and refuses later ones. */
  close(): void {
    this.#isClosed = true;
    this.disconnect();
  }

  /** Fails all calls. A later one connects again. */
  disconnect(): void {
    this.#channel = undefined;
    for (const channel of this.#channels) channel.close();
  }
}
