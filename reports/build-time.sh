#!/usr/bin/env bash
# Prints the processor time, in seconds, of four builds of the checkout in the current folder.
# Each but the last starts from nothing. The checkout is left as it was.
set -euo pipefail
CARGO_TARGET_DIR=$(mktemp -d)
export CARGO_TARGET_DIR
model=$(ls sim/disk/src/blocks.rs sim/src/disk/blocks.rs 2>/dev/null || true)
cp "$model" "$CARGO_TARGET_DIR.rs"
trap 'mv "$CARGO_TARGET_DIR.rs" "$model"; rm -rf "$CARGO_TARGET_DIR"' EXIT
cargo fetch --quiet

measure() {
    local what=$1 TIMEFORMAT='%U %S'
    shift
    { time cargo "$@" --quiet; } 2>&1 | tail -n 1 | awk -v what="$what" '{ printf "%5.0f  %s\n", $1 + $2, what }'
}
measure 'the command without the engines' build --release -p treefall --no-default-features
cargo clean --quiet
measure 'the whole command' build --release -p treefall
measure 'the tests' test --workspace --all-features --no-run
sed -i 's/sum::<u64>() \* BLOCK_BYTES/sum::<u64>().saturating_mul(BLOCK_BYTES)/' "$model"
! cmp -s "$model" "$CARGO_TARGET_DIR.rs"
measure 'the tests, after an edit to the disk model' test --workspace --all-features --no-run
