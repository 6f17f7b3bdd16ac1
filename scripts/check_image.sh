#!/bin/sh
# Build docker/Dockerfile, run the main demo in the image, and remove the image.
#
#     sh scripts/check_image.sh [BASE_IMAGE]
#
# It uses Docker if an engine answers, and else buildah; ENGINE=docker or ENGINE=buildah chooses.
# Without BASE_IMAGE, mmdebstrap makes a Debian trixie from the mirror that apt uses here, and the
# micromamba on the PATH goes into it.
# buildah starts with an empty store: its BASE_IMAGE is in a registry, or is oci-archive:/FILE.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
base=${1:-scratch}

fail() {
    echo "error: $*" >&2
    exit 1
}

if [ -z "${ENGINE:-}" ]; then
    if docker info >/dev/null 2>&1; then ENGINE=docker; else ENGINE=buildah; fi
fi
case $ENGINE in
docker | buildah) ;;
*) fail "ENGINE must be docker or buildah, not $ENGINE." ;;
esac
command -v "$ENGINE" >/dev/null || fail "found no $ENGINE: start a Docker engine, or install buildah."
for tool in mmdebstrap micromamba; do
    [ "$base" != scratch ] || command -v $tool >/dev/null ||
        fail "found no $tool: install it, or name a base image."
done

work=$(mktemp -d)
prepared=localhost/qodg-check-base:$$
image=localhost/qodg-check:$$

if [ "$ENGINE" = docker ]; then
    build() { docker build "$@"; }
    demo() { docker run --rm "$image"; }
    remove() { docker rmi "$image" "$prepared"; }
else
    # This needs no daemon and no overlay file system, and keeps its images in $work.
    export BUILDAH_ISOLATION=chroot
    ours() { buildah --root "$work/images" --runroot "$work/run" --storage-driver vfs "$@"; }
    build() { ours build "$@"; }
    demo() {
        command=$(ours inspect --type image --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$image")
        # shellcheck disable=SC2086  # The image's default command, word by word.
        ours run "$(ours from --pull-never "$image")" -- $command
    }
    remove() { ours rm --all && ours rmi --all; }
fi
trap 'remove >/dev/null 2>&1 || true; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

# The caller's settings go into a base of their own, so the Dockerfile is built as it stands.
etc=$work/base/etc
mkdir -p "$etc/apt/apt.conf.d"
apt=$etc/apt/apt.conf.d/90caller
apt-config dump --no-empty Acquire::http Acquire::https Acquire::Check-Date \
    Acquire::Check-Valid-Until >"$apt" 2>/dev/null || true

# The list has the environment's values first, and these hold.
settings=$(python3 -m pip config list 2>/dev/null || true)
pip_setting() { printf '%s\n' "$settings" | sed -n "s/^[^=]*\.$1='\(.*\)'\$/\1/p" | head -n 1; }
{
    echo "[global]"
    for key in index-url extra-index-url trusted-host proxy default-timeout timeout; do
        # The caller's local folders are not in the image.
        value=$(pip_setting $key | sed 's/\\n/ /g; s#file://[^ ]* *##g')
        [ -z "$value" ] || echo "$key = $value"
    done
    if [ -f "$(pip_setting cert)" ]; then
        cp "$(pip_setting cert)" "$etc/pip-cert.pem"
        echo "cert = /etc/pip-cert.pem"
    fi
} >"$etc/pip.conf"

mkdir "$etc/conda"
cat "$HOME/.condarc" >"$etc/conda/condarc" 2>/dev/null || true
if cp /etc/ssl/certs/ca-certificates.crt "$etc/conda/cert.pem" 2>/dev/null; then
    printf '\nssl_verify: /etc/conda/cert.pem\n' >>"$etc/conda/condarc"
fi

echo "FROM $base" >"$work/base/Dockerfile"
if [ "$base" = scratch ]; then
    # shellcheck disable=SC2016  # apt expands it.
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' |
        grep -m 1 -E '/debian/?$') || fail "apt has no Debian mirror here: name a base image."
    mmdebstrap --variant=minbase --aptopt="$apt" trixie "$work/base/root.tar" "$mirror"
    cp "$(command -v micromamba)" "$work/base"
    printf 'ADD root.tar /\nCOPY micromamba /usr/local/bin/\n' >>"$work/base/Dockerfile"
fi
echo "COPY etc /etc" >>"$work/base/Dockerfile"

build --tag "$prepared" "$work/base"
build --tag "$image" --build-arg BASE_IMAGE="$prepared" --file "$root/docker/Dockerfile" "$root"
demo
echo "The image builds with $ENGINE, and the main demo runs in it."
