// Notes every message that this worker gets, and reports them when it is asked.

const seen = [];

self.addEventListener('message', ({ data, isTrusted, ports }) => {
  if (data === 'report') return self.postMessage(seen);
  seen.push({ data, isTrusted, ports: ports.length });
  ports[0]?.postMessage('received');
});
