#!/usr/bin/env bash
# Builds the Dockerfile with no Docker engine and no image registry, then runs check_image.py on the result.
# Needs root, buildah and debootstrap. The base is made from the Debian mirror that apt uses, or from MIRROR.
#
#   server/deploy/build_image.sh [WORK_FOLDER]
#
# PYTHON must have ddfc and psutil installed. The base's files and the wheels are kept for the next run.
set -euo pipefail

repo=$(realpath "$(dirname "$0")/../..")
work=$(realpath -m "${1:-$repo/build/container}")
python=${PYTHON:-python3}
suite=${SUITE:-bookworm}

fail() { echo "$1" >&2; exit 1; }
[ "$(id -u)" = 0 ] || fail "debootstrap and chroot isolation need root: run this with sudo"
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || fail "$tool is missing: apt-get install buildah debootstrap"
done

mkdir -p "$work"
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker # the OCI format has no HEALTHCHECK
buildah=(buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run")

rootfs=$work/$suite
if [ ! -d "$rootfs" ]; then
    # shellcheck disable=SC2016 # the field is apt's
    mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' "Release: $suite" | sed -n 1p)}
    rm -rf "$rootfs.partial"
    debootstrap --variant=minbase --include=python3,python3-venv "$suite" "$rootfs.partial" ${mirror:+"$mirror"}
    mv "$rootfs.partial" "$rootfs"
fi

version=$(chroot "$rootfs" /usr/bin/python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')
# First make wheels of what is published only as source; then fetch those for the base's Python, if it differs.
"$python" -m pip wheel --quiet --wheel-dir "$work/wheels" "$repo"
"$python" -m pip download --quiet --dest "$work/wheels" --find-links "$work/wheels" \
    --only-binary :all: --python-version "$version" hatchling "$repo"

"${buildah[@]}" rm --all >/dev/null
"${buildah[@]}" rmi --all --force >/dev/null
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" "$rootfs" / >/dev/null
"${buildah[@]}" config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$base"
"${buildah[@]}" commit --quiet --rm "$base" localhost/ddfc-base >/dev/null

"${buildah[@]}" build --pull-never --tag localhost/ddfc --volume "$work/wheels:/wheels:ro" \
    --build-arg BASE_IMAGE=localhost/ddfc-base --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels \
    "$repo"

"$python" "$repo/server/deploy/check_image.py" localhost/ddfc "${buildah[@]}"
