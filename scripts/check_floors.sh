#!/usr/bin/env bash
# Sets up .venv-floors with the oldest release of every dependency, and runs tests there that
# between them use each one.
# The floors are those of Python 3.11; most have no wheels for later ones.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=.venv-floors
python3.11 -m venv --without-pip "$folder"
install() {
  python3 -m pip --python "$folder/bin/python" install --quiet --no-compile "$@"
}
"$folder/bin/python" scripts/floors.py > "$folder/floors.txt"
install torch==2.13.0
install --requirement "$folder/floors.txt" --editable ".[dask,sb3]" --group pytest

# Two releases of numba would replace each other's cached kernels.
export NUMBA_CACHE_DIR="$PWD/$folder/numba-cache" OPENBLAS_NUM_THREADS=1
# Old releases call what their own newer dependencies deprecate. Our own calls are checked by the
# run on the newest releases, and any other kind of warning is an error here too.
"$folder/bin/python" -m pytest --quiet -p no:cacheprovider -W ignore::DeprecationWarning \
  tests/alp_gym/test_{files,lp,models,time_stamps}.py \
  tests/alp_gym/test_envs.py::test_one_vector_copy_equals_the_scalar_environment \
  tests/test_launcher.py \
  tests/planners/test_from_log.py::test_{a_log_as_people_save_it,gzip_a_date_column_zones_and_a_workbook} \
  tests/planners/test_staff.py::test_steady_demand_gets_the_servers_of_erlangs_formula \
  tests/test_stored.py::test_files_that_cannot_be_read_say_why \
  tests/planners/test_bound.py::test_the_cuts_beat_the_quadratic_bound \
  tests/planners/test_cluster.py::test_the_command_line_on_a_cluster \
  tests/planners/test_cli.py::test_all_puts_every_planner_in_one_table \
  tests/planners/test_pages.py::test_text_stays_text_in_every_place_of_a_page \
  tests/planners/test_reporting.py::test_names_stay_text_in_the_terminal_and_in_csv \
  tests/planners/test_sb3.py::test_the_arrays_act_as_the_agent_does
