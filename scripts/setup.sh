#!/usr/bin/env bash
# Installs what a build needs. With `test`, also the outside tools that the tests check against.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/packages.sh

need_littlefs_tools
if [ "${1:-}" = test ]; then
    need flashrom have flashrom
    need python3-venv python3 -c 'import venv, ensurepip'
fi
install_missing

if [ "${1:-}" = test ] && ! target/venv/bin/python -c 'import littlefs, ruff' 2>/dev/null; then
    echo "Installing littlefs-python and ruff into target/venv"
    python3 -m venv --clear target/venv
    target/venv/bin/python -m pip install --quiet 'littlefs-python==0.19.*' 'ruff==0.14.*'
fi
