#!/bin/sh
# What PyVista needs to render without a display, on Debian and Ubuntu.
set -eu
packages="libegl1 libgl1 libgl1-mesa-dri"
# shellcheck disable=SC2086
if ! dpkg -s $packages >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
fi
