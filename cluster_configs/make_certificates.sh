#!/bin/sh
# Make a private authority, and one certificate signed by it, in a new folder. Both last a year.
# Whoever can read key.pem can run code on the cluster.
set -eu
umask 077
mkdir "${1:?usage: make_certificates.sh FOLDER}"
cd "$1"
request="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 365"
$request -subj "/CN=fkf-dask authority" -keyout ca-key.pem -out ca.pem \
    -addext "keyUsage=critical,keyCertSign"
$request -subj "/CN=fkf-dask" -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
    -addext "basicConstraints=critical,CA:FALSE"
rm ca-key.pem  # Nobody can sign another.
