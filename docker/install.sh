#!/bin/sh
# Install dtwin_pde beside the dolfinx of the `python3` on the PATH. The Dockerfile, the Apptainer
# recipe and CI all run this.
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
sh "$source/docker/system-packages.sh"
python3 -m pip install --quiet "${source}[pde]" tclab
python3 -m dtwin_pde --version
