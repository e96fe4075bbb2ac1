// The options of a clustered database. They have a file of their own, so that the package's types need nothing else of
// the cluster.

/**
 * How a clustered database uses etcd. By default it uses neither TLS nor a login.
 *
 * The files are read when the database is opened, and again for each new connection or login, so they can be replaced
 * while the database is open. Opening rejects with a `TypeError` if only one of `certificate` and `privateKey` is
 * given, or if `user` does not come with exactly one of `password` and `passwordFile`.
 */
export interface EtcdOptions {
  /** The path of a PEM file with the CA certificate against which etcd's certificate is checked. Turns on TLS. */
  caCert?: string;
  /** The path of a PEM file with the client certificate to show to etcd. Turns on TLS, and needs `privateKey`. */
  certificate?: string;
  /** The path of a PEM file with the private key of `certificate`. */
  privateKey?: string;
  /**
   * The etcd user to log in as, who must be able to read and write the keys under `/ovsdb/NAME/`. It is used only once
   * etcd has authentication on.
   */
  user?: string;
  /** The password of `user`: the text itself, not the path of a file. */
  password?: string;
  /** The path of a file with the password of `user`. A byte-order mark and a final newline are ignored. */
  passwordFile?: string;
  /**
   * How long this server's lease lasts, from 2 to 600 seconds, by default 2. A dead leader is replaced after about this
   * long. All other timeouts grow with it, so raise it if etcd or the network is slow.
   */
  leaseSeconds?: number;
  /**
   * When etcd has this many bytes in use, the leader compacts etcd's history of revisions, that of other programs' keys
   * too. By default 1 GiB, which is half of etcd's default quota. With 0, the history is left alone.
   */
  compactionBytes?: number;
}
