#!/bin/sh
# Draw the pictures of docs/gallery.md anew, by the commands that it shows, and the guide's.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
ln -s "$root/demos" demos
mkdir results
cp -r "$root/benchmarks/tables" results
grep -o '`python demos/[^`]*`' "$root/docs/gallery.md" | tr -d '`' | xargs -L 1 mpirun -n 2
find . -name '*.png' -exec cp {} "$root/docs/pictures" \;
sed -n '/^```python/,/^```$/p' "$root/docs/guide.md" | grep -v '^```' >guide.py
python guide.py
cp results/roof.png "$root/docs/pictures"
