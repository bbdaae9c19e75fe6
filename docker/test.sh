#!/usr/bin/env bash
# Builds the image and runs its tests, with neither a Docker engine nor an image registry.
# Run it through `make container-test`, as root. SUITE is the Debian release of the base.
# With KEEP=FOLDER the base and the layers stay there, for the next run.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/apt.sh
((EUID == 0)) || fail "mmdebstrap and buildah need root"
apt_install mmdebstrap buildah
scratch=${KEEP:-$(mktemp -d)}
mkdir -p "$scratch"
finish() {
    buildah rm --all >/dev/null || true
    umount --quiet "$scratch/storage/overlay" || true
    [[ -n ${KEEP:-} ]] || rm -rf --one-file-system "$scratch"
}
trap finish EXIT
# vfs works everywhere, but copies the whole image for each layer.
grep -qw overlay /proc/filesystems && [[ $(stat -f -c %T "$scratch") != overlayfs ]] && driver=overlay || driver=vfs
export STORAGE_DRIVER=${STORAGE_DRIVER:-$driver} BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/run" "$@"; }

make_base() {
    [[ -s $scratch/base.tar ]] || mmdebstrap --quiet --variant=apt --include=ca-certificates \
        --aptopt='Acquire::Check-Valid-Until "false"' "${SUITE:-trixie}" "$scratch/base.tar"
    base=$(buildah from scratch)
    buildah add --quiet "$base" "$scratch/base.tar" / >/dev/null
    # The build must reach the mirrors that this machine uses. These images are thrown away, settings and all.
    for setting in /etc/pip.conf /etc/ssl/certs/ca-certificates.crt /usr/local/share/ca-certificates; do
        [[ ! -e $setting ]] || buildah copy --quiet "$base" "$setting" "$setting" >/dev/null
    done
    apt-config dump | grep -E '^Acquire::(https?::|Check-Valid-Until)' >"$scratch/99host" || true
    buildah copy --quiet "$base" "$scratch/99host" /etc/apt/apt.conf.d/99host >/dev/null
    buildah config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$base"
    buildah commit --quiet --rm "$base" polfed-mpi-base >/dev/null
}

build() {
    buildah bud --layers --pull-never -f docker/Dockerfile --build-arg BASE=localhost/polfed-mpi-base \
        --target "$1" -t "polfed-mpi-$1" .
}
inside() {
    buildah run --env OMPI_MCA_mpi_yield_when_idle=1 --env OMPI_MCA_btl=self,sm \
        "$(buildah from --pull-never "localhost/polfed-mpi-$1")" -- "${@:2}"
}

buildah inspect --type image localhost/polfed-mpi-base &>/dev/null || make_base
TIMEFORMAT="the image took %0R s to build, with %0U + %0S s of CPU time"
time build runtime
buildah images --noheading --format '{{.Name}} has {{.Size}}' | grep -E 'base|runtime'
[[ $(inside runtime id -u) != 0 ]] || fail "the image runs as root"
inside runtime timeout 300 mpirun -n 2 --oversubscribe polfed-mpi solve -L 14 -W 3 --nev 50 -o out.h5

build test
inside test bash /suite/suite.sh
echo "ok: the image solves, and passes its tests"
