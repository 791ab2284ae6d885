#!/usr/bin/env bash
# One estimate. The arguments are those of `mpi-impute estimate`:
#   sbatch --ntasks=64 jobs/estimate.sbatch parts/ --response income --json result.json
# A job that is preempted or runs out of time returns to the queue, and resumes from its checkpoint.
# That is the folder checkpoint-JOBID, which goes when the job succeeds, unless you give --checkpoint.
#
#SBATCH --job-name=impute-estimate
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
# ---- SITE: the resources. Flags given to sbatch override these. No count of tasks is set, since
# it would win over --nodes with --ntasks-per-node; given none, sbatch starts one task.
##SBATCH --ntasks=64
#SBATCH --time=01:00:00
##SBATCH --mem-per-cpu=1G
##SBATCH --partition=PARTITION
##SBATCH --account=ACCOUNT
set -eo pipefail
# ---- SITE: the software. See docs/cluster.md.
# module load python openmpi
# source "$HOME/mpi-impute-env/bin/activate"
export SLURM_MPI_TYPE="${SLURM_MPI_TYPE:-pmi2}" # pmi2 for MPICH and Intel MPI, pmix for Open MPI
# ---- End of SITE.

PATH="$PATH:${SLURM_SUBMIT_DIR:-.}/.venv/bin" # where `make run` installs the command
threads="${SLURM_CPUS_PER_TASK:-1}"
most_restarts=20 # a time limit too short for one stage must not requeue for ever

own_checkpoint="checkpoint-$SLURM_JOB_ID"
checkpoint=(--checkpoint "$own_checkpoint")
for word in "$@"; do
    [[ $word != --checkpoint && $word != --checkpoint=* ]] || checkpoint=()
done

# A checkpoint is of no more use after a result, or if no stage was finished.
tidy() {
    if [[ -n $succeeded ]] || ! compgen -G "$own_checkpoint/*.h5" >/dev/null; then
        ((${#checkpoint[@]} == 0)) || rm -rf -- "$own_checkpoint"
    fi
}
succeeded=
trap tidy EXIT

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
        echo "The time limit is near: returning to the queue." >&2
        scontrol requeue "$SLURM_JOB_ID" || echo "To resume, submit again with its --checkpoint." >&2
    fi
}
trap requeue USR1

# Bash runs a trap at once only during `wait`, which the trap cuts short.
srun --kill-on-bad-exit=1 --cpus-per-task="$threads" \
    mpi-impute estimate --threads "$threads" "${checkpoint[@]}" "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do
    wait "$step" || true
done
wait "$step"
succeeded=yes
