// What the threads that use a store must know about it, beyond its schema. Unlike the schema, none of it is stored
// outside the heap.

export interface StoreSettings {
  /** For each table's name, the columns of each secondary index. An index that the schema cannot have is left out. */
  readonly secondaryIndexes?: Readonly<Record<string, readonly (readonly string[])[]>>;
  /** True if the rows may lack commits that have been answered elsewhere, as in a cluster or a copy. */
  readonly mayLag?: boolean;
  /**
   * True if the rows are a copy of some or all of a server's. The server has checked them, and a part of its rows may
   * well have dangling references, so a copy checks no constraints between rows and collects no garbage.
   */
  readonly isCopy?: boolean;
}
