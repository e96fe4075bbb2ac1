// Inspecting objects, RefMap entries and threads without a lock or a reference. The caller is in a read section.

import { Activity, Kind, ObjectStat } from '../abi';
import { Named, nextNamed } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { Journal } from '../map/recovery/journal';
import { Entry, State } from '../refmap/entry';
import { Mutex } from '../sync/mutex';

/** Reports on the next live object after `previous`, which is null at first. Returns that object, or null. */
export function objectNext(previous: Named | null): Named | null {
  let object = nextNamed(previous);
  while (object && object.isClosed) object = nextNamed(object);
  if (!object) return null;
  Registers.report(ObjectStat.Kind, <f64>object.kind);
  Registers.report(ObjectStat.Name, <f64>object.name);
  Registers.report(ObjectStat.NameBytes, <f64>object.nameBytes);
  Registers.report(ObjectStat.Type, <f64>object.type);
  Registers.report(ObjectStat.TypeBytes, <f64>object.typeBytes);
  Registers.report(ObjectStat.Holder, object.kind === Kind.Mutex ? <f64>changetype<Mutex>(object.body).holder : 0);
  return object;
}

export function objectExtra(object: Named): usize {
  return object.extra;
}

export function entryPhase(entry: Entry): i32 {
  return State.phase(entry.state.load());
}

/** Reports what a thread is doing. The thread may have moved on by the time that the caller reads the report. */
export function threadActivity(id: u32): void {
  const thread = Thread.at(Thread.indexOf(id));
  const journal = Journal.of(thread);
  Registers.report(Activity.InCall, <f64>u32(thread.pin.load() !== 0));
  Registers.report(Activity.InReadSection, <f64>u32(thread.section.load() !== 0));
  Registers.report(Activity.Locking, <f64>(journal.segment.load() ? journal.map.load() : journal.publishing.load()));
  Registers.report(Activity.WaitsFor, thread.waitsOn.load() ? <f64>thread.waitsFor.load() : 0);
}
