#!/bin/sh
# Starts Mosquitto with the configuration beside this script that suits its version. From 2.1 on,
# access rules are read by a plugin, which 2.0 does not have.
set -eu

here=$(dirname -- "$0")
program=$(PATH=$PATH:/usr/local/sbin:/usr/sbin command -v mosquitto)
prefix=${program%/*/*}
for folder in "$prefix"/lib "$prefix"/lib64 "$prefix"/lib/*-linux-*; do
  if [ -e "$folder/mosquitto_acl_file.so" ]; then
    LD_LIBRARY_PATH=$folder exec "$program" -c "$here/mosquitto-2.1.conf"
  fi
done
exec "$program" -c "$here/mosquitto.conf"
