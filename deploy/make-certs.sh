#!/bin/sh
# Make the certificates for a Dask cluster with mutual TLS.
#
#   make-certs.sh FOLDER [HOST...]
#
# FOLDER gets ca.pem and ca.key, and NAME.pem and NAME.key for scheduler, worker and client.
# Each HOST, a name or an address, goes into the scheduler's certificate beside localhost.
# An authority that is there already is kept, so a second call renews the other three.
# DAYS sets how long those three last (default 365).
set -eu

fail() {
    printf 'make-certs.sh: %s\n' "$1" >&2
    exit 2
}

# openssl reports its progress on stderr: show that only if it fails.
quietly() {
    said=$(openssl "$@" 2>&1) || fail "openssl $1 failed: $said"
}

case ${1:-} in
"" | -*) fail "usage: make-certs.sh FOLDER [HOST...]" ;;
esac
folder=$1
shift
days=${DAYS:-365}
case $days in
*[!0-9]* | 0) fail "DAYS must be a number of days, not '$days'." ;;
esac
command -v openssl >/dev/null || fail "openssl is not on PATH. Install it."

hosts="DNS:localhost,IP:127.0.0.1"
for host in "$@"; do
    case $host in
    "" | *[!A-Za-z0-9.:*-]*) fail "'$host' is not a host's name or address." ;;
    *:*) hosts="$hosts,IP:$host" ;;
    *[!0-9.]*) hosts="$hosts,DNS:$host" ;;
    *) hosts="$hosts,IP:$host" ;;
    esac
done

umask 077
mkdir -p -- "$folder"
cd -- "$folder"
if [ -e ca.pem ] && [ ! -e ca.key ]; then
    fail "$folder has ca.pem but no ca.key. Bring the key back, or choose a new folder."
fi
scratch=$(mktemp -d .new.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
printf '[req]\ndistinguished_name = name\n[name]\n' >"$scratch/config"

new_key() {
    quietly genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1"
}

if [ ! -e ca.pem ]; then
    [ -e ca.key ] || new_key ca.key
    quietly req -config "$scratch/config" -x509 -new -key ca.key -days 3650 -out ca.pem \
        -subj "/CN=dmoflow authority" \
        -addext "basicConstraints=critical,CA:TRUE,pathlen:0" \
        -addext "keyUsage=critical,keyCertSign" \
        -addext "subjectKeyIdentifier=hash"
fi

for role in scheduler worker client; do
    # The scheduler and the workers both listen and call; a client only calls.
    case $role in
    scheduler) usage="serverAuth,clientAuth" names=$hosts ;;
    worker) usage="serverAuth,clientAuth" names="DNS:worker" ;;
    client) usage="clientAuth" names="DNS:client" ;;
    esac
    printf '%s\n' "basicConstraints=critical,CA:FALSE" "keyUsage=critical,digitalSignature" \
        "subjectKeyIdentifier=hash" "authorityKeyIdentifier=keyid" \
        "extendedKeyUsage=$usage" "subjectAltName=$names" >"$scratch/extensions"
    new_key "$scratch/$role.key"
    quietly req -config "$scratch/config" -new -key "$scratch/$role.key" \
        -subj "/CN=dmoflow $role" -out "$scratch/request"
    quietly x509 -req -in "$scratch/request" -CA ca.pem -CAkey ca.key -days "$days" \
        -set_serial "0x$(openssl rand -hex 16)" -extfile "$scratch/extensions" \
        -out "$scratch/$role.pem"
done
mv -f "$scratch"/*.key "$scratch"/*.pem .
chmod 644 ca.pem scheduler.pem worker.pem client.pem

printf 'Wrote certificates for %s days to %s. Keep ca.key off the cluster.\n' "$days" "$folder"
