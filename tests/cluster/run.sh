#!/bin/sh
# Usage: run.sh PYTEST [ARGUMENTS]. Installs the servers that these tests need, then runs the tests in
# namespaces of their own. Those hold every address, mount and process, so nothing outlives the run.
set -eu
cd "$(dirname "$0")/../.."

skip() {
    echo "The cluster tests are skipped: $1."
    exit 0
}

isolated() {
    unshare --net --mount --uts --ipc --pid --fork --kill-child --mount-proc "$@"
}

apt_get() {
    DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 -o Acquire::Retries=3 "$@"
}

# Debian starts a server as it installs it, unless policy-rc.d objects, and again at each boot.
install_unstarted() {
    policy=/usr/sbin/policy-rc.d
    [ ! -e $policy ] || mv $policy "$scratch/policy"
    printf '#!/bin/sh\nexit 101\n' > $policy
    chmod +x $policy
    touch "$scratch/policy-is-ours"
    apt_get update || true
    apt_get install -y --no-install-recommends "$@" || return
    for package in "$@"; do
        case $package in
            openssh-server) systemctl disable ssh || true ;;
            munge | slurmd | slurmctld) systemctl disable "$package" || true ;;
        esac
    done
}

restore_policy() {
    [ -e "$scratch/policy-is-ours" ] || return 0
    rm -f /usr/sbin/policy-rc.d "$scratch/policy-is-ours"
    [ ! -e "$scratch/policy" ] || mv "$scratch/policy" /usr/sbin/policy-rc.d
}

[ "$(id -u)" = 0 ] || skip "they need root"
isolated true 2> /dev/null || skip "this machine allows no namespaces"

PATH=$PATH:/usr/sbin:/sbin
scratch=$(mktemp -d)
trap 'restore_policy; rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM

missing=
for need in ip:iproute2 ssh:openssh-client sshd:openssh-server munged:munge \
    slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client; do
    command -v "${need%:*}" > /dev/null || missing="$missing ${need#*:}"
done
if [ -n "$missing" ]; then
    echo "Installing$missing"
    # shellcheck disable=SC2086
    install_unstarted $missing > "$scratch/apt.log" 2>&1 || tail -n 5 "$scratch/apt.log"
    restore_policy
fi
command -v ip > /dev/null || skip "iproute2 cannot be installed"
isolated sh -c 'ip link add name br0 type bridge && ip link add name v0 type veth peer name v1' 2> /dev/null ||
    skip "this kernel has no bridge or veth devices"

pytest=$1
shift
# The shell stays as process 1, to collect orphans.
IN_TEST_NAMESPACES=1 TMPDIR=$scratch isolated sh -c '"$@"; exit $?' sh "$pytest" -q -rs tests/cluster "$@"
