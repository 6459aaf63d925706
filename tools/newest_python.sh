#!/usr/bin/env bash
# Link FOLDER/python to a Python that is new enough for the newest scikit-learn.
#
#   tools/newest_python.sh FOLDER
#
# It takes the machine's if there is one with headers, or else conda-forge's, or else Debian's.
set -euo pipefail
mkdir -p "$1"
folder=$(realpath "$1")

has_headers='import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
for name in python3.14 python3.13 python3.12; do
    if "$name" -c "$has_headers" 2> /dev/null; then
        exec ln -sf "$("$name" -c 'import sys; print(sys.executable)')" "$folder/python"
    fi
done
for conda in micromamba mamba conda; do
    if command -v "$conda" > /dev/null && "$conda" create --quiet --yes --prefix "$folder/root" \
        --override-channels --channel conda-forge python=3.14 python-gil; then
        exec ln -sf root/bin/python "$folder/python"
    fi
    rm -rf "$folder/root"
done
[ -n "${DEBIAN_MIRROR-}$(apt-get indextargets)" ] || apt-get -qq update
"$(dirname "$0")/debian_python.sh" "$folder" trixie "$(dpkg --print-architecture)" 3.13
