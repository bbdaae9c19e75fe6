#!/bin/bash
# A long solve whose vectors lie on the nodes' own disks, here 240 GiB on each.
# `polfed-mpi plan --script` writes such a job for your own problem and nodes.
#SBATCH --job-name=polfed
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=120G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Add the #SBATCH lines that your site needs here, such as --account and --partition.

# Load your site's modules here.
POLFED=$HOME/polfed-mpi/.venv/bin/polfed-mpi
LAUNCH=(srun --mpi=pmix --cpus-per-task="$SLURM_CPUS_PER_TASK")  # or (mpirun --map-by "slot:PE=$SLURM_CPUS_PER_TASK")
COMMAND=(solve --model xxz -L 28 -W 3 --seed 1 --nev 2000 --observables entropy)
LAYOUT=(--method band --grid 2x16 --block-size 64)  # for this problem on these nodes; () is automatic
OUTPUT=result.h5  # in an array, each job needs its own
SCRATCH=${SLURM_TMPDIR:-${TMPDIR:-/tmp}}  # best a disk in each node
CHECKPOINT=checkpoint  # large, shared by all nodes, and this job's own
MOST_REQUEUES=20
# ---- Nothing below needs editing. ----

export SLURM_KILL_BAD_EXIT=1  # or the other ranks could wait for one that has crashed
# One job of an array has the id of the whole array.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_JOB_ID:+_$SLURM_ARRAY_TASK_ID}
time_left=$(squeue --noheader --format=%L --jobs="$job")
# This file tells a stop from a crash. srun's status may be that of a rank that it killed on the way out.
stopped=slurm-$job.stopped
rm -f "$stopped"
"${LAUNCH[@]}" "$POLFED" "${COMMAND[@]}" "${LAYOUT[@]}" --threads "$SLURM_CPUS_PER_TASK" -o "$OUTPUT" \
    --scratch "$SCRATCH" --checkpoint "$CHECKPOINT" --time-limit "$time_left" --stop-file "$stopped" &
launcher=$!
# `scancel --batch --signal=USR1` reaches this script alone. The signal ends a wait, so wait again.
trap 'kill -USR1 $launcher; signalled=1' USR1
signalled=1
while ((signalled)); do
    signalled=0
    wait $launcher
    status=$?
done
if [[ -e $stopped ]]; then
    status=75
    rm "$stopped"
fi
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)); then
    scontrol requeue "$job"
fi
exit $status
