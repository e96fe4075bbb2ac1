// A worker that imports the package late and does not return to its event loop until it is told to.

self.onmessage = async ({ data: handle }) => {
  // The bundler makes this a matter of microtasks.
  const { SharedHeap } = await import('shared-cuckoo');
  const heap = SharedHeap.attach(handle);
  const [steps, calm] = [heap.atomic('steps', 'u32'), heap.atomic('calm', 'bool')];
  heap.mutex('mutex').lock();
  while (!calm.load()) steps.inc();
};
