// The RFC 5424 header that goes before each line sent to syslog.

import { formatLine, type PatternFields } from './pattern.js';

export const SYSLOG_PREFIX = '<%B>1 %D{%Y-%m-%dT%H:%M:%S.###Z} %E %A %P - - ';
/** The syslog severity of each level, as Open vSwitch has them: alert, error, warning, notice and debug. */
export const SEVERITIES = { emer: 1, err: 3, warn: 4, info: 5, dbg: 7 };
/** The names of syslog's facilities. A facility's number is its index here. */
export const FACILITIES =
  'kern user mail daemon auth syslog lpr news uucp clock authpriv ftp ntp audit alert clock2 local0 local1 local2 local3 local4 local5 local6 local7'.split(
    ' ',
  );

/**
 * Makes text fit for a field of the header, which must be printable ASCII without spaces, and never empty. A receiver
 * would take a space for the start of the next field.
 */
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
