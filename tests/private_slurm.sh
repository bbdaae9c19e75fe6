# shellcheck shell=bash
# A private SLURM of four nodes that are all this machine, for tests/slurm.sh. It listens on the loopback address only.
source scripts/apt.sh
((EUID == 0)) || fail "slurmd needs root"
apt_install slurmctld slurmd slurm-client munge libpmix-dev
# slurmd signals as root whatever it takes for a job's process. So start again where it sees only our own processes
# and no control groups, and where nothing outlives this script.
if [[ -z ${SLURM_TEST_CONFINED:-} ]]; then
    unshare --pid --fork --mount-proc true || fail "this needs namespaces; in a container, pass --privileged"
    SLURM_TEST_CONFINED=yes exec unshare --pid --fork --mount-proc --kill-child bash -c \
        'mount -t tmpfs -o ro none /sys/fs/cgroup && exec bash tests/slurm.sh "$@"' slurm.sh "$@"
fi
project=$PWD venv=$(realpath "${VENV:-.venv}") scratch=$(mktemp -d) daemons=()
chmod 755 "$scratch"
export SLURM_CONF=$scratch/slurm.conf OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OPENBLAS_NUM_THREADS=1
# The nodes share their cores and their shared memory.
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
all_nodes_idle() { [[ $(sinfo --noheader --states=idle --format=%D 2>/dev/null) == 4 ]]; }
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
NodeName=node[1-4] NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 Port=[16818-16821] CPUs=4 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
    echo CgroupPlugin=cgroup/v1 >"$scratch/cgroup.conf"  # slurmd loads one even where it has no use for it
    mungekey --create --keyfile="$scratch/munge.key"
    munged --foreground --force --socket="$scratch/munge.socket" --key-file="$scratch/munge.key" \
        --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" &>"$scratch/munge.log" &
    daemons+=($!)
    within 10 test -S "$scratch/munge.socket"
    setsid slurmctld -D &>"$scratch/slurmctld.log" &
    daemons+=($!)
    for node in node{1..4}; do
        mkdir "$scratch/spool-$node" "$scratch/tmp-$node"
        setsid slurmd -D -N $node &>"$scratch/$node.log" &
        daemons+=($!)
    done
    within 60 all_nodes_idle
}

# submit TEMPLATE LINE...: in a new folder, with each LINE in place of the top line that sets the same thing.
# With ARRAY set, it submits an array of those indices. TEMPLATES may name another folder than jobs.
submit() {
    local template=$1 line program=("POLFED=$venv/bin/polfed-mpi")
    [[ $template != apptainer ]] || program=()
    cd "$(mktemp -d "$scratch/$template.XXX")"
    cp "$project/${TEMPLATES:-jobs}/$template.sbatch" job.sbatch
    for line in "${program[@]}" "#SBATCH --mem=1500M" "${@:2}"; do
        LINE=$line awk 'BEGIN { split(ENVIRON["LINE"], parts, "=") } /^# ----/ { below = 1 }
            !below && index($0, parts[1] "=") == 1 { $0 = ENVIRON["LINE"]; found = 1 } 1; END { exit !found }' \
            job.sbatch >edited || fail "the top of $template has no line like $line"
        mv edited job.sbatch
    done
    job=$(sbatch --parsable ${ARRAY:+"--array=$ARRAY"} job.sbatch)
}

# expect WHAT CONDITION: a Python condition on the attributes of result.h5, once the queue is empty.
expect() {
    within 600 queue_is_empty
    "$venv/bin/python" -c "import h5py; assert eval('$2', dict(h5py.File('result.h5').attrs))" || fail "$1"
    echo "ok: $1"
}
