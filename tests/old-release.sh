#!/bin/bash
# Runs fleets that mix this checkout's programs with those of release 0.1: tests/old-release.sh [FOLDER]
# FOLDER holds that release's programs. Without it, they are built, which takes about 25 minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
release=a64e906
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

new=$(realpath -m "${CARGO_TARGET_DIR:-target}")/debug
old=${1:-$new/../release-0.1/debug}
if [ $# -eq 0 ]; then
    mkdir "$scratch/source"
    git archive "$release" | tar -x -C "$scratch/source"
    (cd "$scratch/source" && cargo build --locked --target-dir "$old/..")
fi
cargo build --locked

mix() {
    rm -rf "${scratch:?}/bin"
    mkdir "$scratch/bin"
    ln -s "$(realpath "$1/alpine-host")" "$(realpath "$2/alpine-edge")" "$new/alpine-kit" "$scratch/bin"
    ALPINE_BIN=$scratch/bin cargo test --locked --test e2e -- "${@:3}"
}

echo "The old host, with the new edge"
mix "$old" "$new" mixed_fleets::any_host
echo "The new host, with the old edge"
mix "$new" "$old" mixed_fleets::
