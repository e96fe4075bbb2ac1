/** Each is a fault, the edits to a file in ovsdb/ that make it, and the test that must catch it. */
export const OVSDB_MUTANTS = [
  // A commit's checks.
  {
    fault: 'a commit does not check strong references',
    file: 'transactions/commit.ts',
    edits: [['references.checkStrong();', '']],
    tests: 'ovsdb/transactions/transactions',
    name: 'strong must lead',
  },
  {
    fault: 'a commit collects no garbage',
    file: 'transactions/references.ts',
    edits: [['(addressOf(table, uuid)) === 0', '(addressOf(table, uuid)) < 0']],
    tests: 'ovsdb/transactions/transactions',
    name: 'keep rows alive',
  },
  {
    fault: 'a commit keeps weak references to deleted rows',
    file: 'transactions/commit.ts',
    edits: [['references.dropWeak();', '']],
    tests: 'ovsdb/transactions/transactions',
    name: 'weak go with',
  },
  {
    fault: 'a commit checks maxRows without its own inserts',
    file: 'transactions/commit.ts',
    edits: [[' + growthOf(rows)', '']],
    tests: 'ovsdb/transactions/transactions',
    name: 'constraints hold',
  },
  {
    fault: 'a commit checks an index only among its own rows',
    file: 'transactions/commit.ts',
    edits: [['if (holder) throw', 'if (false) throw']],
    tests: 'ovsdb/transactions/transactions',
    name: 'index values|a failure undoes',
  },
  // Read views.
  {
    fault: 'a read view sees later commits',
    file: 'rows/versions.ts',
    edits: [['if (written <= seqno) return', 'return']],
    tests: 'ovsdb/embedded/threads',
    name: 'one commit throughout',
  },
  {
    fault: 'a reader does not pin its read view',
    file: 'rows/reader.ts',
    edits: [['this.slot.pin.store(pinned);', '']],
    tests: 'ovsdb/embedded/threads',
    name: 'one commit throughout',
  },
  {
    fault: 'a read view goes on after its undo records are purged',
    file: 'rows/read-view.ts',
    edits: [['purgeHorizon.load() <= this.seqno', 'purgeHorizon']],
    tests: 'ovsdb/embedded/threads',
    name: 'never ends',
  },
  // The standalone file.
  {
    fault: 'a durable commit is answered before it is synced',
    file: 'standalone/file-log.ts',
    edits: [['!commits.some(({ isDurable }) => isDurable)', 'true']],
    tests: 'ovsdb/standalone/durability',
    name: 'durable',
  },
  {
    fault: 'a record’s checksum is not checked',
    file: 'standalone/file-format.ts',
    edits: [["hash.digest('hex') === header[2].toLowerCase()", 'true']],
    tests: 'ovsdb/standalone/file',
    name: 'flipped bit',
  },
  {
    fault: 'damage in the middle of a file passes for a torn end',
    file: 'standalone/file-format.ts',
    edits: [['if (this.#isTear(extent.end))', 'if (true)']],
    tests: 'ovsdb/standalone/file',
    name: 'flipped bit',
  },
  {
    fault: 'a compaction loses the commits that were made meanwhile',
    file: 'standalone/file-log.ts',
    edits: [['.copy(handle, from, copied)', '.copy(handle, from, from)']],
    tests: 'ovsdb/standalone/file',
    name: 'compact',
  },
  // Roles.
  {
    fault: 'a role may change another client’s row',
    file: 'transactions/rbac.ts',
    edits: [['if (!this.#isAuthorized(before))', 'if (false)']],
    tests: 'ovsdb/transactions/rbac',
    name: 'a client that',
  },
  {
    fault: 'a role may insert and delete another client’s row',
    file: 'transactions/rbac.ts',
    edits: [[' && this.#isAuthorized(row)', '']],
    tests: 'ovsdb/transactions/rbac',
    name: 'a client that',
  },
  {
    fault: 'a role may change any column',
    file: 'transactions/rbac.ts',
    edits: [['if (this.#updatable.has(name)) continue;', 'continue;']],
    tests: 'ovsdb/transactions/rbac',
    name: 'a client that',
  },
];
