// The TLS settings that a program or the command line gives.

/**
 * The TLS settings for `pssl:` and `ssl:` remotes. They need `privateKey`, `certificate`, and either `caCert` or
 * `bootstrapCaCert`. A relative path starts in the folder that was current when the server started.
 *
 * Any option may instead be `db:DATABASE,TABLE,COLUMN`, to take its value from that column. If such a value or one of
 * the files changes, new connections use the new settings. If those do not load, the last good ones stay in use, unless
 * the CA certificate has changed too.
 */
export interface TlsOptions {
  /** The path of the PEM file with this server's private key. */
  privateKey?: string;
  /** The path of the PEM file with this server's certificate, which must match `privateKey`. */
  certificate?: string;
  /**
   * The path of the PEM file with the certificate of the authority that must have issued peers' certificates, or `none`
   * to accept any peer. Host names are not checked. It cannot be combined with `bootstrapCaCert`.
   */
  caCert?: string;
  /**
   * As `caCert`, but the file may be missing. The first outgoing connection then takes the authority's certificate from
   * its peer, on trust, and saves it there. Until then, all incoming TLS connections are refused.
   */
  bootstrapCaCert?: string;
  /**
   * The path of a PEM file with more certificates to send after `certificate`, for peers that bootstrap their CA
   * certificate from this server. By default there are none.
   */
  peerCaCert?: string;
  /**
   * The allowed versions, separated by commas or spaces, out of `TLSv1`, `TLSv1.1`, `TLSv1.2` and `TLSv1.3`.
   * `TLSv1.2-TLSv1.3` is a range, and `TLSv1.2+`, the default, means that version and all later ones.
   */
  protocols?: string;
  /**
   * The allowed ciphers, in OpenSSL's notation. The default is `HIGH:!aNULL:!MD5`. The suites of TLS 1.3 change only if
   * they are named or excluded, as in `!TLS_AES_128_GCM_SHA256`. Unless there is an entry such as `@SECLEVEL=1`, the
   * security level is 2, which refuses RSA keys of less than 2048 bits, and versions before TLS 1.2.
   */
  ciphers?: string;
  /** The allowed suites of TLS 1.3, between colons. It overrides what `ciphers` says of them. By default OpenSSL's. */
  ciphersuites?: string;
  /** The name that outgoing connections indicate to the server (SNI). It is not checked. By default there is none. */
  serverName?: string;
}

/** @internal */
export const TLS_OPTIONS = [
  'privateKey',
  'certificate',
  'caCert',
  'bootstrapCaCert',
  'peerCaCert',
  'protocols',
  'ciphers',
  'ciphersuites',
  'serverName',
] as const;
