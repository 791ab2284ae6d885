#!/usr/bin/env bash
# Stands in for ssh: `enter_host.sh HOST COMMAND...` runs the command on a host of test_hosts.py.
# The host has its own network, name and shared memory, and its own disk at $HOSTS_FOLDER/disk.
set -euo pipefail
while [[ $1 == -* ]]; do shift; done
home="$HOSTS_FOLDER/$1"
shift
# shellcheck disable=SC2016  # the inner shell expands these
exec ip netns exec "$(<"$home/name")" unshare --uts --mount bash -ec '
    hostname "$(<"$0/name")"
    mount -t tmpfs none /dev/shm
    mount --bind "$0/hosts" /etc/hosts
    mount --bind "$0/disk" "$HOSTS_FOLDER/disk"
    eval "$*"' "$home" "$@"
