#!/usr/bin/env bash
# Install a wheel, an sdist and a git URL, each into a clean environment outside the checkout, and
# use each there. The git URL gives the last commit; the other two give the working tree.
#
#     tools/test_install.sh [wheel] [sdist] [git]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
[ $# -gt 0 ] || set -- wheel sdist git

for kind in "$@"; do
    echo "== $kind"
    case $kind in
    wheel)
        # The wheel is built from an sdist, so that nothing stale in the checkout can enter it.
        python -m build --quiet --outdir built "$root"
        auditwheel repair --wheel-dir repaired built/*.whl
        auditwheel show repaired/*.whl
        source=file://$(echo "$work"/repaired/*.whl)
        ;;
    sdist)
        python -m build --quiet --sdist --outdir source "$root"
        source=file://$(echo "$work"/source/*.tar.gz)
        ;;
    git) source=git+file://$root ;;
    *) echo "No such kind of install: $kind" >&2 && exit 2 ;;
    esac

    python -m venv "$kind"
    "$kind/bin/pip" install --quiet --disable-pip-version-check --no-compile "$source"
    "$kind/bin/python" "$root/tools/smoke_test.py"

    # The extras are read from what is installed now, so nothing is compiled twice.
    "$kind/bin/pip" install --quiet --disable-pip-version-check "dbcd-sklearn[tables,mpi]" mpich
    "$kind/bin/python" "$root/tools/smoke_test.py" --mpi

    # The README's commands, but for the install.
    awk '/^```/ {inside = $0 == "```sh"; next} inside && !/^(pip|make) /' "$root/README.md" >readme.sh
    PATH="$work/$kind/bin:$PATH" bash -ex readme.sh

    # The tutorial's test runs without the checkout's settings, which would import the checkout.
    "$kind/bin/pip" install --quiet --disable-pip-version-check "dbcd-sklearn[plot]" pytest
    "$kind/bin/pytest" --quiet --config-file /dev/null --rootdir . --noconftest \
        --import-mode importlib "$root/tests/docs/test_tutorial.py"
    rm -rf "$kind"
done
echo "Installed and used: $*"
