/** Each is a fault, the edits to a file in assembly/ that make it, and the test that must catch it. */
export const MUTANTS = [
  {
    fault: 'a hit does not check the state again',
    file: 'map/lookup.ts',
    edits: [['if (bucket.state.load() !== state) return false;', '']],
    tests: 'interleave/reads',
    name: 'slot is reused',
  },
  {
    fault: 'a miss does not check the home bucket again',
    file: 'map/lookup.ts',
    edits: [['result === Probe.Miss && home.state.load() === state', 'result === Probe.Miss']],
    tests: 'interleave/reads',
    name: 'a lasting key is found',
  },
  {
    fault: 'a removal does not raise the version',
    file: 'map/bucket.ts',
    edits: [['| marks) + ONE_VERSION', '| marks)']],
    tests: 'interleave/reads',
    name: 'slot is reused',
  },
  {
    fault: 'a displacement removes before it copies',
    file: 'map/displace.ts',
    edits: [
      ['from.removeLocked(slot, marks);', ''],
      ['to.insertLocked(', 'from.removeLocked(slot, marks); to.insertLocked('],
    ],
    tests: 'interleave/writes',
    name: 'displacement.*a reader sees',
  },
  {
    fault: 'a listing ignores moves',
    file: 'map/cursor.ts',
    edits: [['if (moves === before) return;', 'return;']],
    tests: 'interleave/reads',
    name: 'a listing has',
  },
  {
    fault: 'retired memory is freed without waiting for readers',
    file: 'heap/limbo.ts',
    edits: [['return Self.blocker === 0;', 'return true;']],
    tests: 'interleave/reads',
    name: 'any step of a read gives',
  },
  {
    fault: 'a writer does not notice that its segment was replaced',
    file: 'map/write.ts',
    edits: [['if (segment.fate.peek() === Fate.Current) {', 'if (segment.address) {']],
    tests: 'interleave/writes',
    name: 'another writer',
  },
  {
    fault: 'a conditional write does not check that the record is the one compared',
    file: 'map/write.ts',
    edits: [
      [
        'op >= Op.ReplaceIf && !Write.isExpected(shape, old)',
        'op >= Op.ReplaceIf && !(shape & Shape.RecordValue) && !Write.isExpected(shape, old)',
      ],
    ],
    tests: 'map/linearizability',
    name: 'checked build.*json',
  },
  {
    fault: 'recovery leaves the duplicate of an unfinished move',
    file: 'map/repair.ts',
    edits: [['if (inSecond && ', 'if (false && ']],
    tests: 'interleave/writes',
    name: 'displacement.*a kill',
  },
  {
    fault: 'recovery does not finish a committed split',
    file: 'map/repair.ts',
    edits: [['if (journal.committed.peek()) finishReplacement(map, journal);', 'journal.committed.poke(0);']],
    tests: 'interleave/writes',
    name: 'later split.*a kill',
  },
  {
    fault: 'the last holder does not look at the seats again',
    file: 'refmap/entry.ts',
    edits: [[' || this.holders.any) return false;', ') return false;']],
    tests: 'interleave/refmap',
    name: 'exactly one wins',
  },
];
