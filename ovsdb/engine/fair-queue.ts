// A queue of jobs in which clients take turns by the time that their jobs have used (deficit round robin). Each
// client's jobs stay in order.

/** How long a client's jobs may run before the next client's turn. */
const QUANTUM_MS = 1;

/** The jobs of one client. */
interface Lane<Job> {
  readonly client: object | undefined;
  /** The jobs from the index `next` on are queued. */
  jobs: Job[];
  next: number;
  /** The time that the client has used and that its turns have not covered yet. */
  usedMs: number;
  /** How long its last job has taken. */
  lastMs: number;
}

/** Jobs without a `client` count as those of one client. */
export class FairQueue<Job extends { readonly client?: object }> {
  size = 0;
  /** The clients that have jobs, in the order of their turns. */
  readonly #lanes = new Map<object | undefined, Lane<Job>>();

  #laneOf({ client }: Job): Lane<Job> {
    let lane = this.#lanes.get(client);
    if (!lane) {
      lane = { client, jobs: [], next: 0, usedMs: 0, lastMs: 0 };
      this.#lanes.set(client, lane);
    }
    return lane;
  }

  push(job: Job): void {
    this.#laneOf(job).jobs.push(job);
    this.size++;
  }

  /** Puts jobs that were taken back, each before its client's others. */
  putBack(jobs: readonly Job[]): void {
    for (const job of jobs.toReversed()) {
      const lane = this.#laneOf(job);
      if (lane.next > 0) lane.jobs[--lane.next] = job;
      else lane.jobs.unshift(job);
    }
    this.size += jobs.length;
  }

  /** Queues a job so that it is the next to be taken. */
  pushFirst(job: Job): void {
    this.putBack([job]);
    this.#laneOf(job).usedMs = 0;
    for (const [client, lane] of [...this.#lanes]) {
      if (client !== job.client && this.#lanes.delete(client)) this.#lanes.set(client, lane);
    }
  }

  /** Returns the lane whose turn it is. The queue must not be empty. */
  #current(): Lane<Job> {
    for (;;) {
      const lane = this.#lanes.values().next().value as Lane<Job>;
      if (this.#lanes.size === 1) lane.usedMs = Math.min(lane.usedMs, QUANTUM_MS);
      if (this.#lanes.size === 1 || lane.usedMs < QUANTUM_MS) return lane;
      lane.usedMs -= QUANTUM_MS;
      this.#lanes.delete(lane.client);
      this.#lanes.set(lane.client, lane);
    }
  }

  /** A guess at how long the job that `take` would return will run. The queue must not be empty. */
  get expectedMs(): number {
    return this.#current().lastMs;
  }

  /** Removes the next job, and returns it. The queue must not be empty. */
  take(): Job {
    const lane = this.#current();
    const job = lane.jobs[lane.next++];
    this.size--;
    if (lane.next === lane.jobs.length) {
      this.#lanes.delete(lane.client);
    } else if (2 * lane.next >= lane.jobs.length) {
      lane.jobs = lane.jobs.slice(lane.next);
      lane.next = 0;
    }
    return job;
  }

  /** Counts the time that a job has taken against its client's other jobs. */
  charge({ client }: Job, milliseconds: number): void {
    const lane = this.#lanes.get(client);
    if (!lane) return;
    lane.usedMs += milliseconds;
    lane.lastMs = milliseconds;
  }

  hasOtherClientThan(client: object | undefined): boolean {
    return this.#lanes.size > (this.#lanes.has(client) ? 1 : 0);
  }

  /** Removes one client's jobs, and returns them. */
  takeAllOf(client: object | undefined): Job[] {
    const lane = this.#lanes.get(client);
    const jobs = lane?.jobs.slice(lane.next) ?? [];
    this.#lanes.delete(client);
    this.size -= jobs.length;
    return jobs;
  }

  takeAll(): Job[] {
    return [...this.#lanes.keys()].flatMap((client) => this.takeAllOf(client));
  }
}
