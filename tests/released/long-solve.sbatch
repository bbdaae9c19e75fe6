#!/bin/bash
# A solve that outlasts the queue's limit: it saves as it goes, stops in time, and requeues itself.
#SBATCH --job-name=polfed-long
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=240G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix)  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")
SOLVE=(--model xxz -L 26 -W 3 --seed 1 --nev 2000 --observables entropy)
OUTPUT=result.h5
CHECKPOINT=checkpoint  # as large as the job's memory, so put it on scratch space
MOST_REQUEUES=20
# ---- Nothing below needs editing. ----

export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
time_left=$(squeue --noheader --format=%L --jobs="$SLURM_JOB_ID")
"${LAUNCH[@]}" "$POLFED" solve "${SOLVE[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT" \
    --checkpoint "$CHECKPOINT" --time-limit "$time_left"
status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
