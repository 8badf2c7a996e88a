# A local cluster that encrypts its traffic and admits only holders of a certificate.
#   cluster_configs/make_certificates.sh tls
#   FKF_TLS_DIR=$PWD/tls fkf-dask screen data.zarr --cluster cluster_configs/tls.yaml
type: local
scale: 2
options:
  protocol: tls://

# Dask's own settings, in force while the cluster runs. The same block secures slurm.yaml and
# pbs.yaml. To join a running TLS cluster, put it in ~/.config/dask/tls.yaml, without `dask:`.
dask:
  distributed:
    comm:
      require-encryption: true
      tls:
        ca-file: ${FKF_TLS_DIR}/ca.pem
        scheduler:
          cert: ${FKF_TLS_DIR}/cert.pem
          key: ${FKF_TLS_DIR}/key.pem
        worker:
          cert: ${FKF_TLS_DIR}/cert.pem
          key: ${FKF_TLS_DIR}/key.pem
        client:
          cert: ${FKF_TLS_DIR}/cert.pem
          key: ${FKF_TLS_DIR}/key.pem
