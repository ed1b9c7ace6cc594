#!/bin/bash
# Fuzzes each parser with libFuzzer: tests/fuzz.sh [SECONDS] [PARSER]...
# Needs Debian's libclang-rt-22-dev. Only this workspace's crates are instrumented. The address space
# is that of a small terminal, so that a large allocation fails even if it is never touched.
set -euo pipefail

# Cargo calls this script again, around each rustc.
if [ "${ALPINE_FUZZ_RUNTIME:-}" ]; then
    exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares} \
        -Clink-arg={"$ALPINE_FUZZ_RUNTIME",-lstdc++,-lm,-lc}
fi

runtime=$(find /usr/lib -path '/usr/lib/llvm-*' -name "libclang_rt.fuzzer-$(uname -m).a" | sort | tail -n 1)
: "${runtime:?libFuzzer is not installed; it is in libclang-rt-22-dev}"
self=$(realpath "$0")
cd "$(dirname "$self")/.."
ALPINE_FUZZ_RUNTIME=$runtime RUSTC_WORKSPACE_WRAPPER=$self cargo build --example fuzz --features alpine-host/fuzz
target=$(realpath "${CARGO_TARGET_DIR:-target}")
mkdir -p "$target/fuzz"
cd "$target/fuzz"

seconds=${1:-60}
parsers=("${@:2}")
[ ${#parsers[@]} -gt 0 ] || parsers=(report message envelope component model graph table readings stream input-message meter export time)
for parser in "${parsers[@]}"; do
    mkdir -p "$parser"
    if ALPINE_FUZZ=$parser prlimit --as=$((1 << 30)) "$target/debug/examples/fuzz" "$parser" -max_total_time="$seconds" -timeout=10 > "$parser.log" 2>&1; then
        echo "$parser: $(tail -n 1 "$parser.log")"
    else
        tail -n 30 "$parser.log"
        exit 1
    fi
done
