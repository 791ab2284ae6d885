#!/usr/bin/env bash
# Any command on the ranks of this machine, one for each core unless -n is given:
#   jobs/local.sh -n 4 estimate parts/ --response income --json result.json
set -eo pipefail
# ---- SITE: the software. See docs/cluster.md.
# source "$HOME/mpi-impute-env/bin/activate"
# ---- End of SITE.

if ! command -v mpi-impute >/dev/null; then
    PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH" # where `make run` installs it
fi
if ! program="$(command -v mpi-impute)"; then
    echo "$0: mpi-impute is not on PATH. Activate its environment, or run 'make run'." >&2
    exit 2
fi

ranks="$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)"
if [[ ${1:-} == -n ]]; then
    if [[ ! ${2:-} =~ ^[1-9][0-9]*$ ]]; then
        echo "$0: -n needs a number of ranks, as in: $0 -n 4 doctor" >&2
        exit 2
    fi
    ranks="$2"
    shift 2
fi

# mpi4py prefers the library in its own environment, so that one's launcher comes first too.
launcher=("$(dirname "$program")/mpiexec")
if [[ -n ${MPIEXEC:-} ]]; then
    read -ra launcher <<<"$MPIEXEC"
elif [[ ! -x ${launcher[0]} ]]; then
    launcher=(mpiexec)
fi
case "$("${launcher[0]}" --version 2>&1)" in
*"Open MPI"* | *OpenRTE*) launcher+=(--oversubscribe --bind-to none) ;; # it counts whole cores
esac

exec "${launcher[@]}" -n "$ranks" "$program" "$@"
