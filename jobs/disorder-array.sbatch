#!/bin/bash
# A study shared among the jobs of an array, and its analysis once all have succeeded.
# If some run out of time, submit this again: it does only what is missing.
#SBATCH --job-name=polfed-study
#SBATCH --array=0-15
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --mem=16G
#SBATCH --time=12:00:00
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix)  # or (mpirun)
STUDY=$HOME/polfed-mpi/jobs/small-xxz-transition.toml
FOLDER=study
# ---- Nothing below needs editing. ----

if [[ ${1:-} == analyze ]]; then
    exec "$POLFED" analyze "$FOLDER"
fi
if [[ $SLURM_ARRAY_TASK_ID == "$SLURM_ARRAY_TASK_MIN" && ${SLURM_RESTART_COUNT:-0} == 0 ]]; then
    # This same script, so that the analysis gets the same account, partition and modules.
    sbatch --array=0 --ntasks-per-node=1 --dependency="afterok:$SLURM_ARRAY_JOB_ID" --kill-on-invalid-dep=yes "$0" analyze
fi
export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed
time_left=$(squeue --noheader --format=%L --jobs="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID")
"${LAUNCH[@]}" "$POLFED" sweep "$STUDY" -o "$FOLDER" --time-limit "$time_left"
