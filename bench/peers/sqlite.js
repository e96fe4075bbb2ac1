import Database from 'better-sqlite3';

/** Opens a file with SQLite's fastest settings for several threads. All of it is mapped into memory. */
export function openSqlite(file) {
  const database = new Database(file, { timeout: 60_000 });
  for (const pragma of ['journal_mode = WAL', 'mmap_size = 1073741824', 'cache_size = -262144'])
    database.pragma(pragma);
  return database;
}
