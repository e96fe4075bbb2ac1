export default {
  preview: {
    host: '127.0.0.1',
    // Without these, a browser does not let a page share memory with its workers.
    headers: { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' },
  },
};
