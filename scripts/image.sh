#!/bin/sh
# Build a slim image with docker, podman or buildah, whichever works here, and smoke-test it.
# TARGET is slim or slim-lab, BASE replaces the Python image, and arguments go to the build.
set -eu
cd "$(dirname "$0")/.."
target=${TARGET:-slim}
image=qmc-dolfinx-$target

# A docker client is often installed without an engine, so each is asked whether it works.
tool=
for candidate in docker podman buildah; do
    if "$candidate" info > /dev/null 2>&1; then
        tool=$candidate
        break
    fi
done
if [ -z "$tool" ]; then
    echo "error: none of docker, podman and buildah works here. Install one, or start Docker." >&2
    exit 2
fi

set -- --file docker/Dockerfile --target "$target" --tag "$image" "$@"
[ -z "${BASE:-}" ] || set -- --build-arg "BASE=$BASE" "$@"
if [ "$tool" = buildah ]; then
    buildah build --layers "$@" .
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" > /dev/null' EXIT
    buildah run "$container" sh /opt/stack/smoke.sh
else
    "$tool" build "$@" .
    "$tool" run --rm "$image" sh /opt/stack/smoke.sh
fi
echo "Built and tested $image with $tool." >&2
