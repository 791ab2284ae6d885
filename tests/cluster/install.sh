#!/usr/bin/env bash
# Install from Debian whatever the cluster tests need and this machine lacks.
set -euo pipefail

if ((EUID != 0)); then
    echo "The cluster tests need root, for SLURM's daemons and for network namespaces." >&2
    exit 1
fi

missing=()
for package in iproute2 libpmix-dev munge openmpi-bin shellcheck slurm-client slurmctld slurmd; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
        missing+=("$package")
    fi
done
((${#missing[@]})) || exit 0

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null

# Debian starts a daemon when it installs one. The tests run their own.
for package in "${missing[@]}"; do
    case "$package" in
    munge | slurmctld | slurmd) invoke-rc.d --quiet "$package" stop >/dev/null 2>&1 || true ;;
    esac
done
