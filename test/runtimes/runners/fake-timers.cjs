// How users test expiry, under any runner. `timers` is Vitest's `vi` or Jest's `jest`.

module.exports = ({ SharedHeap, cache }, { test, expect, afterEach }, timers) => {
  const open = (options) => cache(SharedHeap.create(), 'c', { key: 'string', value: 'string', max: 10, ...options });
  const views = (subject) => [subject.get('k'), subject.has('k'), subject.size, [...subject.keys()].length];
  const [PRESENT, ABSENT] = [
    ['v', true, 1, 1],
    [undefined, false, 0, 0],
  ];
  afterEach(() => void timers.useRealTimers());

  test('an entry expires at its very millisecond, for reads, counts and listings alike', () => {
    const openedBefore = open({ ttl: 500 }).set('earlier', 'v');
    openedBefore.delete('earlier');
    timers.useFakeTimers();
    for (const subject of [openedBefore, open({ ttl: 500 }), open()]) {
      subject.set('k', 'v', { ttl: 500 });
      expect(subject.getRemainingTTL('k')).toBe(500);
      timers.advanceTimersByTime(499);
      expect(views(subject)).toEqual(PRESENT);
      timers.advanceTimersByTime(1);
      expect(views(subject)).toEqual(ABSENT);
    }
  });

  test('an entry keeps its age when fake timers come and go', () => {
    const subject = open({ ttl: 3_600_000 }).set('k', 'v');
    const minutesLeft = () => Math.ceil(subject.getRemainingTTL('k') / 60_000);
    for (const minutes of [40, 20]) {
      timers.useFakeTimers();
      timers.advanceTimersByTime(1_200_000);
      expect(minutesLeft()).toBe(minutes);
      timers.useRealTimers();
      expect(minutesLeft()).toBe(minutes);
    }
  });

  test('running all timers ends, and takes no time of the library’s', async () => {
    timers.useFakeTimers();
    const subject = open({ ttl: 500 }).set('k', 'v');
    const watcher = SharedHeap.create().map('m', { key: 'u32', value: 'u32' }).watch(1);
    await watcher.next();
    const waiting = watcher.next();
    const fetched = subject.fetch('slow', () => new Promise((resolve) => setTimeout(resolve, 100, 'loaded')));
    await timers.runAllTimersAsync();
    timers.runAllTimers();
    expect([await fetched, subject.getRemainingTTL('k'), timers.getTimerCount()]).toEqual(['loaded', 400, 0]);
    await Promise.all([watcher.return(), waiting]);
  });
};
