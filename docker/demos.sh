#!/bin/sh
# Run the PDE demos in the current folder. Any arguments are a launcher, such as: mpirun -n 2
set -eu
for demo in plate heat_sink pollutant cantilever; do
    "$@" python3 "$(dirname "$0")/../demos/$demo.py"
done
