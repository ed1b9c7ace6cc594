#!/bin/bash
# Builds the round benchmark's Extism peer into a folder, which ALPINE_EXTISM then names: build.sh FOLDER
# It needs Rust 1.96, as Extism does, and a toolchain for WebAssembly.
set -euo pipefail
out=$(realpath -m "$1")
cd "$(dirname "$0")"
export CARGO_TARGET_DIR=$out/target

cargo build --locked --release --package caller
if [ -d "$(rustc --print target-libdir --target wasm32-unknown-unknown)" ]; then
    cargo build --locked --release --package scorer --target wasm32-unknown-unknown
else
    RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER=wasm-ld-22 \
        /usr/bin/cargo build --locked --release --package scorer --target wasm32-unknown-unknown -Zbuild-std=std,panic_abort
fi
cp "$out/target/release/caller" "$out/target/wasm32-unknown-unknown/release/scorer.wasm" "$out"
