// Jest runs the same cases in test/runtimes/runners.test.js.

import { SharedHeap } from 'shared-cuckoo';
import { cache } from 'shared-cuckoo/cache';
import { afterEach, expect, test, vi } from 'vitest';
import cases from '../runtimes/runners/fake-timers.cjs';

cases({ SharedHeap, cache }, { test, expect, afterEach }, vi);
