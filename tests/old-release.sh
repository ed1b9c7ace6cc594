#!/bin/bash
# Runs fleets that mix this checkout's programs with those of an earlier release:
#     tests/old-release.sh 0.1|0.2 [FOLDER]
# FOLDER holds that release's programs. Without it, they are built, which takes 15 to 25 minutes.
set -euo pipefail
cd "$(dirname "$0")/.."
release=${1:-}
case $release in
    0.1) commit=a64e906 ;;
    0.2) commit=f291cb7 ;;
    *) echo "usage: tests/old-release.sh 0.1|0.2 [FOLDER]" >&2 && exit 2 ;;
esac
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

new=$(realpath -m "${CARGO_TARGET_DIR:-target}")/debug
old=${2:-$new/../release-$release/debug}
if [ $# -eq 1 ]; then
    mkdir "$scratch/source"
    git archive "$commit" | tar -x -C "$scratch/source"
    (cd "$scratch/source" && cargo build --locked --target-dir "$old/..")
fi
cargo build --locked

mix() {
    rm -rf "${scratch:?}/bin"
    mkdir "$scratch/bin"
    ln -s "$(realpath "$1/alpine-host")" "$(realpath "$2/alpine-edge")" "$new/alpine-kit" "$new/alpine-helper" "$scratch/bin"
    ALPINE_BIN=$scratch/bin cargo test --locked --test e2e -- "${@:3}"
}

echo "The host of $release, with the new edge"
# A host of 0.1 has no budgets.
if [ "$release" = 0.1 ]; then mix "$old" "$new" mixed_fleets::any_host; else mix "$old" "$new" mixed_fleets::; fi
echo "The new host, with the edge of $release"
mix "$new" "$old" mixed_fleets:: --skip secure
