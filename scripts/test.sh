#!/usr/bin/env bash
# Sets up .venv-test, then runs the linter, the type checker and the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
"${PYTHON:-python3}" -m venv .venv-test
source .venv-test/bin/activate
pip install --quiet torch==2.13.0
pip install --quiet --editable ".[test]"
ruff check .
ruff format --check .
mypy
pytest -n 2 --dist loadfile "$@"
