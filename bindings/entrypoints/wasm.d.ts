// Types for the imports of a compiled WebAssembly module in workerd.ts and edge-light.ts.

declare module '*.wasm' {
  const module: WebAssembly.Module;
  export default module;
}

declare module '*.wasm?module' {
  const module: WebAssembly.Module;
  export default module;
}
