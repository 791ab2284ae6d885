#!/usr/bin/env bash
# Run a command with Debian's Open MPI in place of the mpich wheel, within this machine.
export MPIEXEC=/usr/bin/mpiexec.openmpi
export MPI4PY_LIBMPI=libmpi.so.40
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo
exec "$@"
