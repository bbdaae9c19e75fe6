#!/bin/bash
# One solve on one node.
# `polfed-mpi plan --script` writes such a job for your own problem and nodes.
#SBATCH --job-name=polfed
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=1
#SBATCH --mem=16G
#SBATCH --time=01:00:00
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK")  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")
COMMAND=(solve --model xxz -L 20 -W 3 --seed 1 --nev 1000 --observables entropy)
LAYOUT=()  # for this problem on these nodes; () is automatic
OUTPUT=result.h5  # in an array, each job needs its own
# ---- Nothing below needs editing. ----

export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed
"${LAUNCH[@]}" "$POLFED" "${COMMAND[@]}" "${LAYOUT[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT"
