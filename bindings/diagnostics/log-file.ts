// Writing lines to the log file. The file is opened for each line, which fails while the process has no descriptor to
// spare, just when the log is needed. Lines then wait in this thread's backlog, and are written when the shortage ends.

import { isOutOfDescriptors } from '../native/shortage.js';
import { appendToFile, reportAgain, reportOnce } from './destinations.js';

const DESTINATION = 'the file destination';
/** Once the backlog has this many characters, further lines are only counted. */
const MOST_BACKLOG = 2 ** 20;
const RETRY_MS = 100;

interface Backlog {
  text: string;
  lostLines: number;
  /** Formats the warning about the shortage that follows the backlog's lines. */
  formatWarning(message: string): string;
}

/** The lines that are waiting, by the path of their file. */
const backlogs = new Map<string, Backlog>();
let timer: ReturnType<typeof setInterval> | undefined;

/** Returns false if there was no descriptor. After any other failure, the text is given up. */
function tryToAppend(path: string, text: string): boolean {
  try {
    appendToFile(path, text);
    reportAgain(DESTINATION);
  } catch (error) {
    reportOnce(DESTINATION, error);
    return !isOutOfDescriptors(error);
  }
  return true;
}

function writeBacklogs(): void {
  for (const [path, { text, lostLines, formatWarning }] of backlogs) {
    const loss = lostLines > 0 ? `, and ${lostLines} more were lost` : '';
    const warning = formatWarning(`the last lines were written late${loss}: too many open files`);
    if (tryToAppend(path, `${text}${warning}\n`)) backlogs.delete(path);
  }
  if (backlogs.size > 0) return;
  clearInterval(timer);
  timer = undefined;
  process.off('exit', writeBacklogs);
}

/** Appends the line to the file, now or after a shortage of descriptors, and in order. A failure is only reported. */
export function writeToFile(path: string, line: string, formatWarning: Backlog['formatWarning']): void {
  if (backlogs.size > 0) writeBacklogs();
  const backlog = backlogs.get(path);
  if (backlog) {
    if (backlog.text.length < MOST_BACKLOG) backlog.text += `${line}\n`;
    else backlog.lostLines++;
    return;
  }
  if (tryToAppend(path, `${line}\n`)) return;
  backlogs.set(path, { text: `${line}\n`, lostLines: 0, formatWarning });
  if (timer !== undefined) return;
  timer = setInterval(writeBacklogs, RETRY_MS);
  timer.unref?.();
  process.on('exit', writeBacklogs);
}
