#!/bin/bash
# One solve on one node, in the image that docker/polfed-mpi.def builds. It uses the image's own MPI.
#SBATCH --job-name=polfed
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --mem=16G
#SBATCH --time=01:00:00
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's Apptainer module here.
IMAGE=$HOME/polfed-mpi/polfed-mpi.sif
SOLVE=(--model xxz -L 20 -W 3 --seed 1 --nev 1000 --observables entropy)
OUTPUT=result.h5  # in an array, each job needs its own
# ---- Nothing below needs editing. ----

# --cleanenv hides SLURM from the inner mpirun, which would look for srun.
apptainer exec --cleanenv --bind "$PWD" "$IMAGE" \
    mpirun -n "$SLURM_NTASKS_PER_NODE" --oversubscribe --bind-to none \
    polfed-mpi solve "${SOLVE[@]}" --max-memory "${SLURM_MEM_PER_NODE}M" -o "$OUTPUT"
