#!/bin/bash
# POLFED against shift-invert (SIMED) on the same matrix and ranks. FOLDER/bench.md gets their
# times and memory, and the job fails if their eigenvalues differ.
#SBATCH --job-name=polfed-vs-simed
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --mem=64G
#SBATCH --time=04:30:00
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix)  # or (mpirun)
CASES=(--model xxz -L 20 -W 3 --nev 1000)
SECONDS_EACH=7200
FOLDER=comparison
# ---- Nothing below needs editing. ----

export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed
ranks=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))
"$POLFED" bench solve "${CASES[@]}" --contenders "polfed:ranks=$ranks,shift-invert:ranks=$ranks" \
    --mpirun "${LAUNCH[*]@Q}" --time-cap "$SECONDS_EACH" -o "$FOLDER"
