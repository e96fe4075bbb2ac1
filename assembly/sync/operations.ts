// The operations of users' atomics, on a word of any width.

import { AtomicOp } from '../abi';
import { Word } from './atomic';

/** Returns the previous value. For a compare-exchange, `operand` is the new value. */
export function applyInteger<T extends number>(address: usize, op: AtomicOp, operand: T, expected: T): T {
  const word = changetype<Word<T>>(address);
  switch (op) {
    case AtomicOp.Add:
      return word.add(operand);
    case AtomicOp.Load:
      return word.load();
    case AtomicOp.Exchange:
      return word.exchange(operand);
    case AtomicOp.CompareExchange:
      return word.compareExchange(expected, operand);
    case AtomicOp.And:
      return word.and(operand);
    case AtomicOp.Or:
      return word.or(operand);
    default:
      return word.xor(operand);
  }
}

/** A float's bits, with every NaN given the same encoding, so that comparing bits compares values. */
export function floatBits(value: f64): u64 {
  return reinterpret<u64>(isNaN(value) ? f64.NaN : value);
}

export function applyFloat(address: usize, op: AtomicOp, operand: f64, expected: f64): f64 {
  if (op !== AtomicOp.Add)
    return reinterpret<f64>(applyInteger<u64>(address, op, floatBits(operand), floatBits(expected)));
  const word = changetype<Word<u64>>(address);
  while (true) {
    const bits = word.load();
    if (word.replace(bits, floatBits(reinterpret<f64>(bits) + operand))) return reinterpret<f64>(bits);
  }
}
