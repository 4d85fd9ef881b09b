#!/bin/sh
# Run the quick start and the tutorials as printed, outside the checkout.
# Usage: tutorials.sh PYTHON INSTALL...
# PYTHON has dclust without extras, and the command INSTALL adds packages to its environment.
set -eu
cd "$(dirname "$0")/../.."
python=$1
shift
DCLUST_CACHE=$(mktemp -d)
export DCLUST_CACHE
trap 'rm -rf "$DCLUST_CACHE"' EXIT

# A page may use only the packages that it names, so the pages that name some come last.
# shellcheck disable=SC2046
"$python" -P tests/examples.py docs/quick-start.md $(grep -L '^pip install ' docs/tutorials/*.md)
for page in $(grep -l '^pip install ' docs/tutorials/*.md); do
    # shellcheck disable=SC2046
    "$@" $(sed -n 's/^pip install //p' "$page")
    "$python" -P tests/examples.py "$page"
done
