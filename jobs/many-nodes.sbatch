#!/bin/bash
# One solve on several nodes, with threads inside each rank.
# `polfed-mpi plan --script` writes such a job for your own problem and nodes.
#SBATCH --job-name=polfed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=120G
#SBATCH --time=06:00:00
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK")  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")
COMMAND=(solve --model xxz -L 24 -W 3 --seed 1 --nev 2000 --observables entropy)
LAYOUT=(--method band --grid 1x8 --block-size 32)  # for this problem on these nodes; () is automatic
OUTPUT=result.h5  # in an array, each job needs its own
# ---- Nothing below needs editing. ----

export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed
"${LAUNCH[@]}" "$POLFED" "${COMMAND[@]}" "${LAYOUT[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT"
