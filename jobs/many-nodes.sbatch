#!/bin/bash
# One solve on several nodes, with threads inside each rank. `polfed-mpi plan --nodes N` suggests the split.
#SBATCH --job-name=polfed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=120G
#SBATCH --time=12:00:00

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK")  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")
SOLVE=(--model xxz -L 24 -W 3 --seed 1 --nev 2000 --observables entropy)
OUTPUT=result.h5
# ---- Nothing below needs editing. ----

"${LAUNCH[@]}" "$POLFED" solve "${SOLVE[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT"
