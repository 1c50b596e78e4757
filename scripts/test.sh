#!/usr/bin/env bash
# Sets up .venv-test, then runs the linter, the type checker, the tests and a check of the wheel.
set -euo pipefail
cd "$(dirname "$0")/.."
"${PYTHON:-python3}" -m venv .venv-test
source .venv-test/bin/activate
pip install --quiet --upgrade "pip>=25.1"
bash scripts/check_wheel.sh &
wheel=$!
pip install --quiet --no-compile torch==2.13.0
pip install --quiet --no-compile --editable ".[dask,sb3]" --group test --group benchmark
ruff check .
ruff format --check .
mypy
wait "$wheel"
OPENBLAS_NUM_THREADS=1 pytest -n 2 --dist loadfile "$@"
