// Apart, so that the package's types need nothing of the optional client library.

/** Paths of PEM files, and a login. */
export interface EtcdOptions {
  /** With this, or with a certificate, connections use TLS. */
  caCert?: string;
  certificate?: string;
  privateKey?: string;
  user?: string;
  password?: string;
}
