#!/bin/sh
# Trains the built-in policy set again. Run it from this folder, with alpine-edge on the PATH.
set -eu
alpine-edge train policy --alpha 5 --beta 20 --seed 0 --out policy.wasm
alpine-edge train planner --seed 0 --out adaptive.wasm
for weights in "5 40" "5 10" "10 10" "10 5" "20 5" "40 5"; do
    alpha=${weights% *}
    beta=${weights#* }
    alpine-edge train policy --alpha "$alpha" --beta "$beta" --seed 0 --out "a$alpha-b$beta.wasm"
done
