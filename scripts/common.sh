# Shared by the scripts beside this file, and by the tests. Source it from bash.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv

say() { printf 'wgpar: %s\n' "$*" >&2; }
fail() { say "$@"; exit 2; }

# prepare_ranks N: let Open MPI 4, Open MPI 5 or MPICH start N ranks, as any user and on any number of cores.
prepare_ranks() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
    export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
    export OMPI_MCA_ess_singleton_isolated=1 # A process started without mpiexec needs no daemon.
    local cores
    cores=$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    if (($1 > ${SLURM_NTASKS:-${PBS_NP:-$cores}})); then
        # A rank that spins while it waits would keep the rank that it waits for off the core.
        export OMPI_MCA_mpi_yield_when_idle=1 MPIR_CVAR_POLLS_BEFORE_YIELD=1
        # MPICH's ch4 device never yields a single-threaded rank's core, but recent versions can sleep.
        export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=10
        export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
    fi
}

# Outside a scheduler's job all ranks share one host. Open MPI then need not probe networks, nor warn about odd ones.
prepare_one_host() {
    if [[ -z ${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${PE_HOSTFILE:-}${FLUX_URI:-} ]]; then
        export OMPI_MCA_pml=${OMPI_MCA_pml:-ob1} OMPI_MCA_btl=${OMPI_MCA_btl:-self,vader}
    fi
}

# launch N COMMAND...: become mpiexec, running COMMAND on N ranks.
launch() {
    prepare_ranks "$1"
    prepare_one_host
    exec mpiexec -n "$@"
}

# What an installation depends on.
fingerprint() {
    { echo "$root"; cat "$root"/pyproject.toml "$root"/setup.py "$root"/wgpar/kernels/*.[ch]; } | cksum
}

# is_ready [EXTRA]...: whether .venv holds the present sources, and these extras of pyproject.toml.
is_ready() {
    [[ -x $venv/bin/python && -x $venv/bin/wgpar && -f $root/wgpar/kernels/_native.so ]] || return
    local part now
    now=$(fingerprint)
    for part in wgpar "$@"; do
        [[ -f $venv/ready-$part && $(<"$venv/ready-$part") == "$now" ]] || return
    done
}

# lock_checkout: wait for the lock on this checkout, and hold it until the shell exits. It is a folder with one entry,
# HOST.PID, because mkdir holds between hosts on every file system, and flock does not.
lock_checkout() {
    local lock=$root/.setup-lock holder told=
    [[ -w $root ]] || return 0
    until mkdir "$lock" 2>/dev/null; do
        [[ -d $lock ]] || { mkdir "$lock" && break; } || [[ -d $lock ]] || fail "cannot write in $root"
        holder=$(ls "$lock" 2>/dev/null) || continue
        if [[ ${holder%.*} == "$HOSTNAME" && -d /proc/self && ! -d /proc/${holder##*.} ]] ||
            [[ $(find "$lock" -maxdepth 0 -mmin +60 2>/dev/null) ]]; then
            # Its holder was killed. Of all who wait, only one can remove the entry.
            if [[ -z $holder ]] || rmdir "$lock/$holder" 2>/dev/null; then rmdir "$lock" 2>/dev/null || true; fi
        fi
        [[ $told ]] || say "waiting for the set-up by $holder. If that has ended, remove $lock"
        told=1
        sleep 0.2
    done
    mkdir "$lock/$HOSTNAME.$$"
    trap 'rmdir "$root/.setup-lock/$HOSTNAME.$$" && rmdir "$root/.setup-lock"' EXIT
}

# use_venv [EXTRA]...: set up if needed, and put .venv first on the path.
use_venv() {
    is_ready "$@" || "$root/scripts/setup" "$@"
    export PATH=$venv/bin:$PATH
}
