#!/usr/bin/env bash
# Runs every demo at a small size, on one rank and on two.
set -euo pipefail
cd "$(dirname "$0")/.."
output=$(mktemp -d)
trap 'rm -rf "$output"' EXIT

run() {
    local ranks=$1
    shift
    echo "mpirun -n $ranks python $*"
    timeout 300 mpirun -n "$ranks" python "$@" --small --output "$output" >"$output/log" 2>&1 \
        </dev/null || { cat "$output/log" && exit 1; }
}

for ranks in 1 2; do
    for demo in demos/demo_*.py; do run "$ranks" "$demo"; done
done
run 2 demos/demo_restart.py --stop-at 1
run 3 demos/demo_restart.py --resume
