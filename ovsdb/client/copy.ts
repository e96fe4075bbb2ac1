// The rows that a client keeps of a server's database. All that a connection brings is applied in order, as exclusive
// tasks of the copy's engine, and each message becomes one commit. So readers only ever see states that the server has
// had.

import type { Engine } from '../engine/engine.js';
import { runInSlices } from '../scheduling/slices.js';
import type { Json } from '../values/json.js';
import { randomUuid, ZERO_UUID } from '../values/uuid.js';
import type { CopyPlan } from './copy-plan.js';
import type { RpcClient } from './rpc-client.js';
import { applyContents, applyUpdates } from './updates.js';

/** With this many messages waiting to be applied, the connection is not read. The server then merges its updates. */
const MAX_PENDING = 64;

export class Copy {
  readonly engine: Engine;
  /** The plan that the rows follow. It is unset until the first contents have been loaded. */
  plan: CopyPlan | undefined;
  /** The server's id of the last commit that the rows show, or all zeros if it has none. */
  lastId = ZERO_UUID;
  #pending = 0;
  /** The connection for which a message could not be applied. Its later messages must not be applied either. */
  #broken: RpcClient | undefined;
  readonly #keepsHistory: boolean;

  /** With `keepsHistory`, each commit gets an id, so that the copy's own clients can resume from it. */
  constructor(engine: Engine, keepsHistory: boolean) {
    this.engine = engine;
    this.#keepsHistory = keepsHistory;
  }

  /** The server's id is kept where there is one, so that a client can also resume at the server or at another relay. */
  #commitId(id: string): string | undefined {
    if (!this.#keepsHistory) return undefined;
    return id === ZERO_UUID || id === this.lastId ? randomUuid() : id;
  }

  get isFull(): boolean {
    return this.#pending >= MAX_PENDING;
  }

  /** Whether something that this connection has brought could not be applied. */
  hasFailed(rpc: RpcClient): boolean {
    return this.#broken === rpc;
  }

  /** Resolves once all that has arrived so far has been applied, or has failed. */
  settled(): Promise<void> {
    return this.engine.runExclusive(() => {});
  }

  /** If the task fails, as when the heap is full, the rows stay as they were and the connection is dropped. */
  #enqueue(rpc: RpcClient, task: () => Promise<void>): void {
    this.#pending++;
    void this.engine.runExclusive(async () => {
      try {
        if (this.#broken !== rpc && !this.engine.isClosed) await task();
      } catch (error) {
        this.#broken = rpc;
        rpc.connection.drop(error as Error);
      }
      if (this.#pending-- === MAX_PENDING) queueMicrotask(() => rpc.connection.resume());
    });
  }

  /** Whether the rows are under this plan's schema, so that updates made for the plan apply to them. */
  follows(plan: CopyPlan): boolean {
    return this.plan?.schema.text === plan.schema.text;
  }

  /** Replaces the rows with a monitor's initial contents, in one step. Then it calls `onDone`. */
  load(rpc: RpcClient, plan: CopyPlan, contents: Json, id: string, onDone: () => void): void {
    const { engine } = this;
    this.#enqueue(rpc, async () => {
      if (this.follows(plan)) {
        const transaction = engine.committer.begin();
        await runInSlices(applyContents(transaction, contents, transaction.schema.tables));
        await engine.replay(transaction, this.#commitId(id));
      } else {
        await engine.replace(plan.schema, (loader) => runInSlices(applyUpdates(loader, contents)), true);
        engine.announceBase(this.#commitId(id) ?? ZERO_UUID);
      }
      [this.plan, this.lastId] = [plan, id];
      onDone();
    });
  }

  /** Commits a monitor's updates, which lead to the server's commit `id`. Then it calls `onDone`. */
  update(rpc: RpcClient, updates: Json, id: string, onDone?: () => void): void {
    this.#enqueue(rpc, async () => {
      const transaction = this.engine.committer.begin();
      await runInSlices(applyUpdates(transaction, updates));
      await this.engine.replay(transaction, this.#commitId(id));
      this.lastId = id;
      onDone?.();
    });
  }
}
