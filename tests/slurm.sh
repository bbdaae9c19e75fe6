#!/usr/bin/env bash
# Runs the templates in jobs/ through sbatch, on a private SLURM of two nodes that are both this machine.
# Run it through `make slurm-test`, as root. It listens on the loopback address only.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/apt.sh
((EUID == 0)) || fail "slurmd needs root"
apt_install slurmctld slurmd slurm-client munge libpmix-dev
project=$PWD venv=$(realpath "${VENV:-.venv}") scratch=$(mktemp -d) daemons=()
chmod 755 "$scratch"
export SLURM_CONF=$scratch/slurm.conf OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# The two nodes share their cores and their shared memory.
export OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_hwloc_base_binding_policy=none OMP_WAIT_POLICY=passive
export OMPI_MCA_btl=self,tcp OMPI_MCA_btl_tcp_if_include=lo SLURM_PMIX_DIRECT_CONN=false

finish() {
    local status=$?
    if ((status)); then tail -n 30 "$scratch"/*/slurm-*.out "$scratch"/*.log >&2 || true; fi
    timeout 5 scancel --user=root 2>/dev/null && sleep 1
    kill "${daemons[@]}" 2>/dev/null && wait
    rm -rf "$scratch"
    exit $status
}
trap finish EXIT

within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "timed out: ${*:2}"
        sleep 0.3
    done
}
both_nodes_idle() { [[ $(sinfo --noheader --states=idle --format=%D 2>/dev/null) == 2 ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
logged() { grep -qs "$1" slurm-*.out; }

start_slurm() {
    cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation=$scratch/state
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdSpoolDir=$scratch/spool-%n
SlurmdPidFile=$scratch/slurmd-%n.pid
TmpFS=$scratch/tmp-%n
NodeName=node[1-2] NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 Port=[16818-16819] CPUs=2 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
    mungekey --create --keyfile="$scratch/munge.key"
    munged --foreground --force --socket="$scratch/munge.socket" --key-file="$scratch/munge.key" \
        --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" &>"$scratch/munge.log" &
    daemons+=($!)
    within 10 test -S "$scratch/munge.socket"
    slurmctld -D &>"$scratch/slurmctld.log" &
    daemons+=($!)
    for node in node1 node2; do
        mkdir "$scratch/spool-$node" "$scratch/tmp-$node"
        slurmd -D -N $node &>"$scratch/$node.log" &
        daemons+=($!)
    done
    within 60 both_nodes_idle
}

# submit TEMPLATE LINE...: in a new folder, with each LINE in place of the top line that sets the same thing.
submit() {
    local template=$1 line
    cd "$(mktemp -d "$scratch/$template.XXX")"
    cp "$project/jobs/$template.sbatch" job.sbatch
    for line in "POLFED=$venv/bin/polfed-mpi" "#SBATCH --mem=1500M" "${@:2}"; do
        LINE=$line awk 'BEGIN { split(ENVIRON["LINE"], parts, "=") } /^# ----/ { below = 1 }
            !below && index($0, parts[1] "=") == 1 { $0 = ENVIRON["LINE"]; found = 1 } 1; END { exit !found }' \
            job.sbatch >edited || fail "the top of $template has no line like $line"
        mv edited job.sbatch
    done
    job=$(sbatch --parsable job.sbatch)
}

# expect WHAT CONDITION: a Python condition on the attributes of result.h5, once the queue is empty.
expect() {
    within 600 queue_is_empty
    "$venv/bin/python" -c "import h5py; assert eval('$2', dict(h5py.File('result.h5').attrs))" || fail "$1"
    echo "ok: $1"
}

start_slurm
pair="#SBATCH --ntasks-per-node=2" single="#SBATCH --ntasks-per-node=1" small="SOLVE=(-L 14 -W 3 --nev 50)"

submit one-node "$pair" "$small"
expect "one node, srun" "complete and ranks == 2"
submit one-node "$pair" "$small" "LAUNCH=(mpirun)"
expect "one node, mpirun" "complete and ranks == 2"

submit one-node "$pair"
within 120 queue_is_empty
logged "free within this SLURM job" || fail "the job's memory limit"
echo "ok: a solve beyond --mem is refused"

submit many-nodes "$single" "#SBATCH --cpus-per-task=2" "$small"
expect "two nodes with threads" "complete and ranks == 2 and threads == 2"

printf '[model]\nname = "xxz"\nL = [8, 10]\nW = [1, 4]\n[solve]\nnev = 20\n[ensemble]\nrealizations = 30\n' >"$scratch/study.toml"
submit disorder-array "$pair" "#SBATCH --array=0-2" "STUDY=$scratch/study.toml"
within 300 queue_is_empty
[[ $(grep -c '^xxz,[0-9]*,[0-9.]*,30,' study/summary.csv) == 4 ]] || fail "the array and its analysis"
echo "ok: an array, and its analysis afterwards"

submit polfed-vs-simed "$pair" "CASES=(-L 14 --nev 50)"
within 300 queue_is_empty
[[ $(grep -c '| ok ' comparison/bench.md) == 2 ]] || fail "POLFED against SIMED"
echo "ok: POLFED against SIMED"

# The plain kernel makes this solve outlast the job's minute.
submit long-solve "#SBATCH --nodes=1" "$single" "#SBATCH --cpus-per-task=1" "#SBATCH --time=00:01:00" \
    "SOLVE=(--model j1j2 -L 16 -W 3 --nev 20 --block-size 8 --cutoff 0.5 --kernel petsc)"
within 60 logged "filter of order"
scancel --batch --signal=USR1 "$job"
within 60 logged "stopped by SIGUSR1"
expect "a long solve, requeued after SIGUSR1 and at its time limit" "complete and resumes >= 2"
logged "stopped by the time limit" || fail "the time limit"
[[ ! -e checkpoint ]] || fail "the checkpoint outlived its solve"

submit long-solve "$single" "#SBATCH --cpus-per-task=1" "LAUNCH=(mpirun)" "MOST_REQUEUES=0" \
    "SOLVE=(--model j1j2 -L 16 -W 3 --nev 20 --block-size 8 --cutoff 0.5 --kernel petsc)"
within 60 logged "filter of order"
scancel --batch --signal=USR1 "$job"
within 60 logged "stopped by SIGUSR1"
echo "ok: SIGUSR1 reaches the ranks of mpirun on two nodes"
