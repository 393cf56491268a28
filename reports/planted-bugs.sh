#!/usr/bin/env bash
# Writes planted-bugs.md. Give it a treefall binary, or it builds one. Needs jq.
set -euo pipefail
cd "$(dirname "$0")/.."
treefall=${1:-target/release/treefall}
[ $# = 1 ] || cargo build --release
out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT

{
    cat <<'TEXT'
# Planted bugs

`reports/planted-bugs.sh` writes this page. For each bug it runs `treefall run --plant BUG` on the
1,000 seeds from each of 20 starting points (0, 1,000,000, 2,000,000 and so on), with the ordinary
workload. "Seeds" counts up to and including the first that fails, and "steps" is the length of the
shrunk Plan. No figure depends on the machine.

| Bug | Subject | Caught | By the check | Median seeds | Worst seeds | Median steps | Worst steps |
|---|---|--:|---|--:|--:|--:|--:|
TEXT
    "$treefall" list bugs --json | jq -r '.[] | "\(.name) \(.subject)"' | while read -r bug subject; do
        for start in $(seq 0 1000000 19000000); do
            "$treefall" run --plant "$bug" --seeds "$start..$((start + 1000))" --out "$out" --json || [ $? = 1 ]
        done | jq -rs --arg bug "$bug" --arg subject "$subject" '
            def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
            map(.seeds) as $seeds | map(.failures[]) as $failures | ($failures | map(.steps)) as $steps
            | ($failures | group_by(.check) | sort_by(-length) | map("`\(.[0].check)` (\(length))") | join(", ")) as $checks
            | "| `\($bug)` | `\($subject)` | \($failures | length) of \(length) | \($checks) | \($seeds | median) | \($seeds | max) | \($steps | median) | \($steps | max) |"'
    done
} > "$out/page"
mv "$out/page" reports/planted-bugs.md
