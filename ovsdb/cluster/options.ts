// The options for connecting to etcd. They have a file of their own, so that the package's types do not depend on the
// optional etcd3 library.

/**
 * How a clustered database connects and logs in to etcd. By default it uses neither TLS nor a login.
 *
 * The files are read when the database is opened, and again for each new connection, so they can be replaced while the
 * database is open. Opening rejects with a `TypeError` if only one of `certificate` and `privateKey` is given, or only
 * one of `user` and `password`.
 */
export interface EtcdOptions {
  /** The path of a PEM file with the CA certificate against which etcd's certificate is checked. Turns on TLS. */
  caCert?: string;
  /** The path of a PEM file with the client certificate to show to etcd. Turns on TLS, and needs `privateKey`. */
  certificate?: string;
  /** The path of a PEM file with the private key of `certificate`. */
  privateKey?: string;
  /** The etcd user to log in as, who must be able to read and write the keys under `/ovsdb/NAME/`. Needs `password`. */
  user?: string;
  /** The password of `user`: the text itself, not the path of a file. */
  password?: string;
}
