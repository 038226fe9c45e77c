#!/usr/bin/env bash
# Lays out the image's files: the binary, the libraries that it loads, and CA certificates.
set -euo pipefail
binary=$1
root=$2

install -D "$binary" "$root/sidegate"
ldd "$binary" | grep -o '/[^ ]*' | while read -r library; do
  install -D "$library" "$root$library"
done
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/ca-certificates.crt"
echo 'hosts: files dns' >"$root/etc/nsswitch.conf"

# Every setting can come from the environment or from a file mounted over this one.
mkdir -p "$root/etc/sidegate"
cat >"$root/etc/sidegate/sidegate.toml" <<'TOML'
[server]
listen = "0.0.0.0:4180"
ops_listen = "0.0.0.0:4181"
TOML
