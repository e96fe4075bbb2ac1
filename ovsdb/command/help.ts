// The text that `cuckoo-ovsdb --help` prints.

import { defaultDatabase, defaultLogFile, NAME, runFolder } from './paths.js';

export const help = (): string => `cuckoo-ovsdb: serves OVSDB databases, in place of ovsdb-server
usage: cuckoo-ovsdb [OPTION]... [DATABASE]...

A DATABASE is a standalone file, by default ${defaultDatabase()};
or for a cluster, etcd:NAME:HOST:PORT[,HOST:PORT]...; or for a relay, relay:NAME:REMOTE[,REMOTE]...
  --config-file=FILE        take the databases, remotes and roles from this JSON file
  --no-dbs                  serve no default database
  --create-from=FILE        if the one DATABASE is missing, start it from this schema or database
  --print-typescript=FILE   print this schema, or this database's, as a TypeScript module, and exit
  --set-damage-aside        start from the commits before any damage, and keep the rest beside the file
  --disable-file-column-diff  write whole columns to files, and no differences
  --max-memory=SIZE         for all rows, from 4M to 4G; by default 4G, taken as it is needed
  --threads=N               workers for long reads; by default one less than the cores, from 1 to 4

Remotes, any number of them:
  --remote=punix:FILE       listen; a relative FILE starts in ${runFolder()}
  --remote=ptcp:PORT[:IP]   listen; pssl: likewise, with TLS
  --remote=unix:FILE        connect; tcp:HOST:PORT and ssl:HOST:PORT likewise
  --remote=db:DB,TABLE,COL  use the remotes that this column names

TLS; each argument may be db:DB,TABLE,COL:
  -p, --private-key=FILE    -c, --certificate=FILE
  -C, --ca-cert=FILE|none   the authority that peers' certificates must come from
  --bootstrap-ca-cert=FILE  the same, taken from the first peer if FILE is missing
  --peer-ca-cert=FILE       more certificates to send
  --ssl-protocols=LIST      --ssl-ciphers=CIPHERS
  --ssl-ciphersuites=LIST   for TLS 1.3
  --ssl-server-name=NAME    the name that outgoing connections indicate

Active and backup:
  --sync-from=REMOTE        be a backup of that server
  --active                  but start as the active one
  --sync-exclude-tables=DB:TABLE,...

etcd:
  --etcd-ca-cert=FILE       use TLS; with --etcd-certificate=FILE and --etcd-private-key=FILE if it wants them
  --etcd-user=NAME          log in, with --etcd-password-file=FILE or $CUCKOO_ETCD_PASSWORD
  --etcd-lease=SECONDS      how long a dead leader stays one, by default 2; all timeouts grow with it
  --etcd-compaction-size=SIZE  compact etcd's history at this size, by default 1G; 0 for never

The process:
  --detach                  go into the background once it listens; --no-chdir stays in this folder
  --monitor                 start again after a crash
  --pidfile[=FILE]          by default ${NAME}.pid; --overwrite-pidfile even if it is in use
  --unixctl=SOCKET|none     for ovs-appctl and cuckooctl; by default ${NAME}.PID.ctl
  --run=COMMAND             run it in a shell, and end when it does
  --no-self-confinement     accepted as ovsdb-server's scripts pass it; it has no effect

Logging:
  -v[SPEC], --verbose[=SPEC]  such as -vconsole:off or -vjsonrpc:dbg
  --log-file[=FILE]         by default ${defaultLogFile()}
  --syslog-target=HOST:PORT, --syslog-method=udp:IP:PORT|null

  -h, --help                -V, --version
`;
