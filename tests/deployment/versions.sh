#!/usr/bin/env bash
# Runs tests that between them use every dependency, in an environment of its own under build/:
#   versions.sh lowest    the oldest Python, and the lowest version that pyproject.toml allows of each dependency
#   versions.sh newest    the newest Python, and the newest versions
# uv finds or downloads the Python. Where there is micromamba, a missing one comes from conda-forge.
set -euo pipefail
cd "$(dirname "$0")/../.."

case "${1:-}" in
lowest) version=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml) resolution=lowest-direct ;;
newest) version=3.15 resolution=highest ;;
*) echo "usage: $0 lowest|newest [options of pytest]" >&2 && exit 2 ;;
esac
home=$PWD/build/$1
shift

python=$version
if ! uv python find --quiet --no-project "$version" >/dev/null 2>&1 && command -v micromamba >/dev/null; then
    python=$home/python/bin/python
    [ -x "$python" ] || micromamba create --quiet --yes --prefix "$home/python" --channel conda-forge "python=$version"
fi
uv venv --quiet --clear --no-project --python "$python" "$home/venv"
# Numba's cache does not know with which NumPy or SciPy a kernel was compiled.
export VIRTUAL_ENV=$home/venv PATH=$home/venv/bin:$PATH NUMBA_CACHE_DIR=$home/kernels

uv pip compile --quiet --resolution "$resolution" --extra tables --no-annotate --no-header pyproject.toml >"$home/versions.txt"
uv pip install --quiet --compile-bytecode --constraint "$home/versions.txt" --editable ".[tables]" \
    hypothesis jsonschema openpyxl psutil pytest pytest-xdist
echo "$(python --version), with the versions in $home/versions.txt"

python -c "from bewley.warmup import warm_up; warm_up()"
TEST_SLOW='' exec pytest -q -n 2 --dist loadfile "$@" \
    tests/client/test_{data_files,formats,notebook,retries}.py \
    tests/service/test_{access,buckets,cli,embedded,jobs,pictures,saved_specs,users_text}.py \
    tests/solvers/test_{interrupts,kernel_cache,limits}.py
