// The calls of etcd's gRPC interface that a cluster uses, with their messages in Protocol Buffers. The field numbers
// are those of etcd's rpc.proto and kv.proto. Only the fields that are needed are written or read, and a 64-bit number
// is exact only up to 2^53.

import { PbfReader, PbfWriter } from 'pbf';

/** One key, or with `end`, the keys from `key` up to but not including `end`. */
export interface Range {
  readonly key: string;
  readonly end?: string;
}

export interface Get extends Range {
  readonly limit?: number;
  /** Reads the keys as they were at this revision. */
  readonly revision?: number;
  readonly isKeysOnly?: boolean;
}

export interface Put {
  readonly key: string;
  readonly value: string | Uint8Array;
  readonly lease?: number;
}

export type Operation = { readonly get: Get } | { readonly put: Put } | { readonly remove: Range };

/** Holds if the key has this value, or was created at this revision. The revision of an absent key is 0. */
export type Comparison = { readonly key: string } & (
  | { readonly value: string | Uint8Array }
  | { readonly createdAt: number }
);

export interface TxnRequest {
  readonly compare?: readonly Comparison[];
  readonly success: readonly Operation[];
  readonly failure?: readonly Operation[];
}

export interface KeyValue {
  key: string;
  value: Buffer;
  /** The revision at which the key was created. */
  createdAt: number;
  lease: number;
}

/** What the header of every response says. */
export interface Header {
  /** The id of the member that has answered. */
  member: number;
  /** etcd's revision, which rises with every write. */
  revision: number;
}

export interface RangeResponse extends Header {
  found: KeyValue[];
}

export interface TxnResponse extends Header {
  succeeded: boolean;
  /** For each operation, the keys that it has read. A write has an empty list. */
  found: KeyValue[][];
}

export interface StatusResponse extends Header {
  /** The id of etcd's own leader. */
  leader: number;
  bytesInUse: number;
}

export interface WatchResponse {
  isCreated: boolean;
  /** Set if etcd has ended the watch. It may be empty. */
  cancelReason: string | undefined;
  events: { isDelete: boolean; changed: KeyValue }[];
}

export interface Method<Request, Response> {
  readonly path: string;
  encode(request: Request): Uint8Array;
  decode(bytes: Buffer): Response;
}

type Write<Message> = (message: Message, writer: PbfWriter) => void;
type Read<Message> = (field: number, message: Message, reader: PbfReader) => void;

function method<Request, Response>(
  name: string,
  write: Write<Request>,
  read: Read<Response>,
  blank: () => Response,
): Method<Request, Response> {
  return {
    path: `/etcdserverpb.${name}`,
    encode(request) {
      const writer = new PbfWriter(Buffer.allocUnsafe(1024));
      write(request, writer);
      return writer.finish();
    },
    decode: (bytes) => new PbfReader(bytes).readFields(read, blank()),
  };
}

function writeValue(field: number, value: string | Uint8Array, writer: PbfWriter): void {
  writer.writeBytesField(field, typeof value === 'string' ? Buffer.from(value) : value);
}

const writeRange: Write<Range> = ({ key, end }, writer) => {
  writer.writeStringField(1, key);
  if (end !== undefined) writer.writeStringField(2, end);
};

const writeGet: Write<Get> = (get, writer) => {
  writeRange(get, writer);
  if (get.limit) writer.writeVarintField(3, get.limit);
  if (get.revision) writer.writeVarintField(4, get.revision);
  if (get.isKeysOnly) writer.writeBooleanField(8, true);
};

const writePut: Write<Put> = ({ key, value, lease }, writer) => {
  writer.writeStringField(1, key);
  writeValue(2, value, writer);
  if (lease) writer.writeVarintField(3, lease);
};

const writeOperation: Write<Operation> = (operation, writer) => {
  if ('get' in operation) writer.writeMessage(1, writeGet, operation.get);
  else if ('put' in operation) writer.writeMessage(2, writePut, operation.put);
  else writer.writeMessage(3, writeRange, operation.remove);
};

/** The values of `Compare.target`. */
const [CREATE_TARGET, VALUE_TARGET] = [1, 3];

const writeComparison: Write<Comparison> = (comparison, writer) => {
  writer.writeVarintField(2, 'value' in comparison ? VALUE_TARGET : CREATE_TARGET);
  writer.writeStringField(3, comparison.key);
  if ('value' in comparison) writeValue(7, comparison.value, writer);
  else writer.writeVarintField(5, comparison.createdAt);
};

const writeTxn: Write<TxnRequest> = ({ compare = [], success, failure = [] }, writer) => {
  for (const comparison of compare) writer.writeMessage(1, writeComparison, comparison);
  for (const operation of success) writer.writeMessage(2, writeOperation, operation);
  for (const operation of failure) writer.writeMessage(3, writeOperation, operation);
};

const writeNumber: Write<number> = (number, writer) => writer.writeVarintField(1, number);

const readHeader: Read<Header> = (field, header, reader) => {
  if (field === 2) header.member = reader.readVarint();
  else if (field === 3) header.revision = reader.readVarint();
};

const NO_VALUE = Buffer.alloc(0);
const blankKeyValue = (): KeyValue => ({ key: '', value: NO_VALUE, createdAt: 0, lease: 0 });

const readKeyValue: Read<KeyValue> = (field, found, reader) => {
  if (field === 1) found.key = reader.readString();
  else if (field === 2) found.createdAt = reader.readVarint();
  // The reader cuts the value from the buffer that it was given, so the value is a `Buffer` too.
  else if (field === 5) found.value = reader.readBytes() as Buffer;
  else if (field === 6) found.lease = reader.readVarint();
};

const blankRange = (): RangeResponse => ({ member: 0, revision: 0, found: [] });

const readRange: Read<RangeResponse> = (field, response, reader) => {
  if (field === 1) reader.readMessage(readHeader, response);
  else if (field === 2) response.found.push(reader.readMessage(readKeyValue, blankKeyValue()));
};

const readResult: Read<RangeResponse> = (field, response, reader) => {
  if (field === 1) reader.readMessage(readRange, response);
};

const readTxn: Read<TxnResponse> = (field, response, reader) => {
  if (field === 1) reader.readMessage(readHeader, response);
  else if (field === 2) response.succeeded = reader.readBoolean();
  else if (field === 3) response.found.push(reader.readMessage(readResult, blankRange()).found);
};

const readLease: Read<{ seconds: number }> = (field, response, reader) => {
  if (field === 3) response.seconds = reader.readVarint(true);
};

const readEvent: Read<WatchResponse['events'][number]> = (field, event, reader) => {
  if (field === 1) event.isDelete = reader.readVarint() === 1;
  else if (field === 2) reader.readMessage(readKeyValue, event.changed);
};

const readWatch: Read<WatchResponse> = (field, response, reader) => {
  if (field === 3) response.isCreated = reader.readBoolean();
  else if (field === 4 && reader.readBoolean()) response.cancelReason ??= '';
  else if (field === 6) response.cancelReason = reader.readString();
  else if (field === 11)
    response.events.push(reader.readMessage(readEvent, { isDelete: false, changed: blankKeyValue() }));
};

/** Asks for the changes to some keys: either their new values, or their deletions. */
export interface WatchRequest extends Range {
  readonly reports: 'puts' | 'deletes';
}

/** The values of `WatchCreateRequest.FilterType`. */
const [NO_PUT, NO_DELETE] = [0, 1];

const writeWatch: Write<WatchRequest> = (request, writer) => {
  writeRange(request, writer);
  writer.writeVarintField(5, request.reports === 'puts' ? NO_DELETE : NO_PUT);
};

const ignore = (): void => {};
const blankLease = (): { seconds: number } => ({ seconds: 0 });

export const RANGE = method('KV/Range', writeGet, readRange, blankRange);
export const DELETE_RANGE = method('KV/DeleteRange', writeRange, ignore, ignore);
export const TXN = method('KV/Txn', writeTxn, readTxn, () => ({ member: 0, revision: 0, succeeded: false, found: [] }));
/** Discards the history before a revision. */
export const COMPACT = method('KV/Compact', writeNumber, ignore, ignore);

export const LEASE_GRANT = method<{ id: number; seconds: number }, { seconds: number }>(
  'Lease/LeaseGrant',
  ({ id, seconds }, writer) => {
    writer.writeVarintField(1, seconds);
    writer.writeVarintField(2, id);
  },
  readLease,
  blankLease,
);
/** Takes a lease's id. The response has no seconds above 0 if the lease has expired. */
export const LEASE_KEEP_ALIVE = method('Lease/LeaseKeepAlive', writeNumber, readLease, blankLease);
export const LEASE_REVOKE = method('Lease/LeaseRevoke', writeNumber, ignore, ignore);

export const AUTHENTICATE = method<{ user: string; password: string }, { token: string }>(
  'Auth/Authenticate',
  ({ user, password }, writer) => {
    writer.writeStringField(1, user);
    writer.writeStringField(2, password);
  },
  (field, response, reader) => {
    if (field === 2) response.token = reader.readString();
  },
  () => ({ token: '' }),
);

export const STATUS = method<void, StatusResponse>(
  'Maintenance/Status',
  ignore,
  (field, response, reader) => {
    if (field === 1) reader.readMessage(readHeader, response);
    else if (field === 4) response.leader = reader.readVarint();
    else if (field === 9) response.bytesInUse = reader.readVarint();
  },
  () => ({ member: 0, revision: 0, leader: 0, bytesInUse: 0 }),
);

export const WATCH = method<WatchRequest, WatchResponse>(
  'Watch/Watch',
  (request, writer) => writer.writeMessage(1, writeWatch, request),
  readWatch,
  () => ({ isCreated: false, cancelReason: undefined, events: [] }),
);
