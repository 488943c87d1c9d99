# Dask's configuration in the image: no connection without mutual TLS.
# Each container has only its own certificate and key in /certs.
temporary-directory: /tmp
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /certs/ca.pem
      scheduler: {cert: /certs/cert.pem, key: /certs/key.pem}
      worker: {cert: /certs/cert.pem, key: /certs/key.pem}
      client: {cert: /certs/cert.pem, key: /certs/key.pem}
