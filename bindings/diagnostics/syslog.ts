// What goes before a message to syslog: RFC 5424's header.

import { formatLine, type PatternFields } from './pattern.js';

export const SYSLOG_PREFIX = '<%B>1 %D{%Y-%m-%dT%H:%M:%S.###Z} %E %A %P - - ';
/** Open vSwitch's: alert, error, warning, notice and debug. */
export const SEVERITIES = { emer: 1, err: 3, warn: 4, info: 5, dbg: 7 };
/** In the order of their numbers. */
export const FACILITIES =
  'kern user mail daemon auth syslog lpr news uucp clock authpriv ftp ntp audit alert clock2 local0 local1 local2 local3 local4 local5 local6 local7'.split(
    ' ',
  );

/** A field is printable ASCII and never empty: a receiver would take a space for the start of the next. */
function headerField(text: string, maxLength: number): string {
  return text.replace(/[^!-~]/gu, '_').slice(0, maxLength) || '-';
}

export function syslogHeader(fields: PatternFields): string {
  return formatLine(SYSLOG_PREFIX, {
    ...fields,
    host: () => headerField(fields.host(), 255),
    program: headerField(fields.program, 48),
  });
}
