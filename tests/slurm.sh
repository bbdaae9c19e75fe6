#!/usr/bin/env bash
# Runs the templates in jobs/, and jobs from `plan --script`, through sbatch. Run it through `make slurm-test`, as root.
# Its arguments may name some of the groups at the end.
set -euo pipefail
cd "$(dirname "$0")/.."
source tests/private_slurm.sh

pair="#SBATCH --ntasks-per-node=2" single="#SBATCH --ntasks-per-node=1"
small="COMMAND=(solve -L 12 -W 3 --nev 20 --method polfed)"
tiny=("$single" "#SBATCH --cpus-per-task=1" "LAYOUT=()")
# The plain kernel makes this solve slow enough to stop.
slow="COMMAND=(solve --model j1j2 -L 16 -W 3 --nev 20 --block-size 8 --cutoff 0.5 --kernel petsc)"

solves() {
    submit one-node "$pair" "$small"
    expect "one node, srun" "complete and ranks == 2"
    submit one-node "$pair" "$small" "LAUNCH=(mpirun)"
    expect "one node, mpirun" "complete and ranks == 2"

    submit one-node "$pair"
    within 120 queue_is_empty
    logged "free within this SLURM job" || fail "the job's memory limit"
    echo "ok: a solve beyond --mem is refused"

    submit many-nodes "$single" "#SBATCH --cpus-per-task=2" "LAYOUT=()" "$small"
    expect "two nodes with threads" "complete and ranks == 2 and threads == 2"

    # mpirun's daemons are one step, whose CPUs all ranks of a node must share.
    submit many-nodes "${tiny[@]}" "$pair" "$small" \
        'LAUNCH=(mpirun sh -c "scontrol show step >>steps; exec \"\$@\"" sh)'
    expect "two nodes, mpirun" "complete and ranks == 4"
    grep -q "Nodes=2 CPUs=4 .*Name=orted" steps || fail "mpirun's ranks are confined: $(grep orted steps)"

    submit node-scratch "${tiny[@]}" "#SBATCH --nodes=2" "SCRATCH=$scratch/disk" "COMMAND=(solve -L 14 -W 3 --nev 50)"
    expect "scratch disks on two nodes" "complete and ranks == 2 and method == \"band\""
    [[ -d $scratch/disk && -z $(ls -A "$scratch/disk") ]] || fail "the scratch folder"

    submit whole-spectrum "${tiny[@]}" "$pair" "LAYOUT=(--method moments)" "COMMAND=(spectrum -L 10 -W 3)"
    expect "a whole spectrum" "complete and ranks == 2 and nev == 252 and method == \"moments\""
}

studies() {
    printf '[model]\nname = "xxz"\nL = [8, 10]\nW = [1, 4]\n[solve]\nnev = 20\n[ensemble]\nrealizations = 30\n' >"$scratch/study.toml"
    submit disorder-array "$pair" "#SBATCH --array=0-1" "STUDY=$scratch/study.toml"
    within 300 queue_is_empty
    [[ $(grep -c '^xxz,[0-9]*,[0-9.]*,30,' study/summary.csv) == 4 ]] || fail "the array and its analysis"
    echo "ok: an array, and its analysis afterwards"

    submit polfed-vs-simed "$pair" "CASES=(-L 12 --nev 20)"
    within 300 queue_is_empty
    [[ $(grep -c '| ok ' comparison/bench.md) == 2 ]] || fail "POLFED against SIMED"
    echo "ok: POLFED against SIMED"
}

stops() {
    # SLURM counts whole minutes, so the second job's solve is told of a shorter limit. The third gets the fast kernel.
    cat >"$scratch/hurried" <<'HURRIED'
more=("" "--time-limit 5s" "--kernel compiled")
exec "$@" ${more[${SLURM_RESTART_COUNT:-0}]}
HURRIED
    submit long-solve "${tiny[@]}" "#SBATCH --nodes=1" "$slow" "LAUNCH=(srun --mpi=pmix bash $scratch/hurried)"
    within 90 logged "filter of order"
    scancel --batch --signal=USR1 "$job"
    within 60 logged "stopped by SIGUSR1"
    expect "a long solve, requeued after SIGUSR1 and at its time limit" "complete and resumes >= 1"
    logged "stopped by the time limit" || fail "the time limit"
    [[ ! -e checkpoint ]] || fail "the checkpoint outlived its solve"

    # On a real cluster, the first node's ranks are mpirun's own children, and in no step.
    local launch
    for launch in "mpirun" "mpirun --mca ras ^slurm --mca plm isolated -n 1"; do
        submit long-solve "${tiny[@]}" "#SBATCH --nodes=2" "LAUNCH=($launch)" "MOST_REQUEUES=0" "$slow"
        within 90 logged "filter of order"
        scancel --batch --signal=USR1 "$job"
        within 60 logged "stopped by SIGUSR1"
        within 60 queue_is_empty
        echo "ok: SIGUSR1 reaches the ranks of $launch"
    done
}

# A site may have srun kill all ranks once one has left with a status other than 0.
bad_exits() {
    # In the first run, rank 1 lingers after its stop until it is killed. In the second, it crashes if told to.
    cat >"$scratch/lingering" <<'LINGERING'
if ((${SLURM_RESTART_COUNT:-0} == 0)); then
    "$@" --time-limit 1s
    status=$?
    ((SLURM_PROCID == 0)) || sleep 300
    exit $status
fi
[[ -z $CRASH || $SLURM_PROCID == 0 ]] || kill -SEGV $$
exec "$@"
LINGERING
    local job_lines=("${tiny[@]}" "#SBATCH --nodes=2" "$small" "LAUNCH=(srun --mpi=pmix bash $scratch/lingering)")
    { cat "$SLURM_CONF" && echo KillOnBadExit=1; } >"$scratch/killing.conf"
    SLURM_CONF=$scratch/killing.conf submit long-solve "${job_lines[@]}" \
        "POLFED=$venv/bin/polfed-mpi; export SLURM_CONF=$scratch/killing.conf"
    expect "a stop is requeued under KillOnBadExit=1" "complete and ranks == 2"
    logged "task 1: \(Terminated\|Killed\)" || fail "srun killed no rank"
    [[ $(echo *) == "job.sbatch result.h5 slurm-$job.out" ]] || fail "litter: $(echo *)"

    CRASH=yes submit long-solve "${job_lines[@]}"
    within 180 queue_is_empty
    [[ $(scontrol show job "$job") == *JobState=FAILED*Restarts=1\ * ]] || fail "a crash after a stop"
    echo "ok: a crash ends the job"
}

# The last job of an array has the id of the whole. It alone stops, and so it alone may run twice.
arrays() {
    cat >"$scratch/last_stops" <<'LAST_STOPS'
echo "$SLURM_ARRAY_TASK_ID" >>runs
[[ $SLURM_JOB_ID != "$SLURM_ARRAY_JOB_ID" || -n $SLURM_RESTART_COUNT ]] || exec "$@" --time-limit 1s
until [[ -e result-2.h5 || $SLURM_ARRAY_TASK_ID == 2 ]]; do sleep 0.3; done
exec "$@"
LAST_STOPS
    ARRAY=0-2 submit long-solve "${tiny[@]}" "#SBATCH --nodes=1" "$small" "LAUNCH=(srun --mpi=pmix bash $scratch/last_stops)" \
        'OUTPUT=result-$SLURM_ARRAY_TASK_ID.h5' 'CHECKPOINT=checkpoint-$SLURM_ARRAY_TASK_ID'
    within 300 queue_is_empty
    [[ $(sort runs | xargs) == "0 1 2 2" && $(echo *.h5) == "result-0.h5 result-1.h5 result-2.h5" ]] || fail "an array of long solves"
    echo "ok: one job of an array requeues itself alone"
}

# The scripts of earlier releases, which go by srun's status, and so need KillOnBadExit=0.
released() {
    cat >"$scratch/stops_once" <<'STOPS_ONCE'
[[ -n $SLURM_RESTART_COUNT ]] || exec "$@" --time-limit 1s
exec "$@"
STOPS_ONCE
    local job_lines=("$single" "#SBATCH --cpus-per-task=1" "LAUNCH=(srun --mpi=pmix bash $scratch/stops_once)")
    TEMPLATES=tests/released submit long-solve "${job_lines[@]}" "SOLVE=(-L 12 -W 3 --nev 20)"
    expect "the long solve of release 0.1.0" "complete and ranks == 2"
    logged "stopped by the time limit" || fail "it never stopped"
    TEMPLATES=tests/released/0.2.0 submit long-solve "${job_lines[@]}" "#SBATCH --nodes=2" "LAYOUT=()" "$small"
    expect "the long solve of release 0.2.0" "complete and ranks == 2"
    logged "stopped by the time limit" || fail "it never stopped"
}

# planned NODES TOLERANCE ARGUMENT...: runs the job that `plan` writes, and counts the bytes between its nodes.
planned() {
    cd "$(mktemp -d "$scratch/planned.XXX")"
    "$venv/bin/polfed-mpi" plan --nodes "$1" --cores-per-node 2 --memory-per-node 1500M --ranks $((2 * $1)) "${@:3}" \
        --script job.sbatch --json >plan.json
    OMPI_MCA_pml_monitoring_enable=1 OMPI_MCA_pml_monitoring_enable_output=3 \
        OMPI_MCA_pml_monitoring_filename=$PWD/traffic sbatch --quiet job.sbatch
    within 600 queue_is_empty
    "$venv/bin/python" "$project/tests/crossing_bytes.py" "$1" "$2" || fail "the bytes between nodes"
}

network() {
    local chain=(-L 14 -W 3 --seed 1 --nev 50 --method band --block-size 8)
    planned 2 1.5 "${chain[@]}" --grid 2x2
    planned 2 1.25 "${chain[@]}" --grid 4x1
    logged "ghost rows cross the network" || fail "no warning of ghosts that cross the network"
    planned 2 1.25 -L 12 -W 3 --seed 1 --method moments
    echo "ok: plan's jobs run, and it predicts the bytes between nodes"

    # On one node this block would be split by rows alone.
    submit many-nodes "${tiny[@]}" "$pair" "COMMAND=(solve -L 12 -W 3 --nev 20 --block-size 2)" \
        "LAUNCH=(srun --mpi=pmix --distribution=cyclic)"
    expect "the automatic grid keeps ghosts on nodes, however the ranks are dealt out" "complete and grid == \"2x2\""
}

# A stand-in for Apptainer, which only clears the environment. So this tests the script, and not the image.
image() {
    mkdir "$scratch/bin"
    cat >"$scratch/bin/apptainer" <<STAND_IN
#!/bin/bash
[[ \$1 == exec && \$2 == --cleanenv && \$4 == "\$PWD" && \$5 == *.sif ]] || exit 2
exec env -i PATH="$venv/bin:/usr/bin:/bin" $(env | grep -E '^(OMPI|OPENBLAS)_' | xargs) "\${@:6}"
STAND_IN
    chmod +x "$scratch/bin/apptainer"
    PATH=$scratch/bin:$PATH submit apptainer "$pair" "SOLVE=(-L 12 -W 3 --nev 20 --method polfed)"
    expect "the script for Apptainer" "complete and ranks == 2"
}

start_slurm
for group in ${*:-solves studies stops bad_exits arrays released network image}; do "$group"; done
