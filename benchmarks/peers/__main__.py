"""dclust beside its peers. It rewrites their tables in docs/measurements.md, and the plot."""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1]))

import arena
import measuring  # noqa: F401  (it must set the environment before NumPy loads)
from publishing import publish
from races import RACES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}; by default all")
parser.add_argument("--data", type=Path, help="the folder that holds public/, for the real data")
parser.add_argument("--scratch", type=Path, help="a folder for 9 GB of temporary files")
parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="peers to leave out")
parser.add_argument("--rounds", type=int, default=arena.ROUNDS, help="the most runs of each contender")

if __name__ == "__main__":
    options = parser.parse_args()
    if unknown := set(options.races) - set(RACES):
        parser.error(f"there is no race {', '.join(unknown)}")
    arena.LEFT_OUT.update(options.without)
    arena.ROUNDS = options.rounds
    for name in options.races or RACES:
        cases = {}
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            for title, results in RACES[name](scratch, options.data):
                cases[title] = results
                print(title, results, flush=True)
        publish(name, cases)
