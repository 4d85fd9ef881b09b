"""What the report adds to a run: passes, seconds, memory and bytes."""

import json
import subprocess
import tempfile
from pathlib import Path

from measuring import DCLUST, GIB, race, run_measured, run_parts


def _compare(folder, source, flags, rounds):
    def fit(name, *more):
        command = [*DCLUST, "fit", source, *flags, "--out", folder / name, "--overwrite", *more]
        return lambda: run_measured(command)[1]

    seconds, peaks = race({"with": fit("with"), "without": fit("without", "--no-report")}, rounds)
    for name in seconds:
        passes = json.loads((folder / name / "summary.json").read_text())["passes"]
        print(f"{name} a report: {passes} passes, {seconds[name]:.2f} s, {peaks[name] / GIB:.2f} GiB")
    size = (folder / "with" / "report.html").stat().st_size
    print(f"ratio {seconds['with'] / seconds['without']:.2f}; report.html has {size / 1e6:.2f} MB")


def small(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        _compare(Path(folder), Path(__file__).parents[1] / "pipelines/data/customers.csv", ["-k", 4], 5)


def large(options):
    """32M rows of 32 columns, 4 GB. A store that is in the scratch folder already is used again."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store = (options.scratch or Path(folder)) / "report-rows.zarr"
        if not store.exists():
            subprocess.run([*DCLUST, "generate", store, "--rows=32M", "--columns=32", "-k64"], check=True)
        _compare(Path(folder), store, ["-k", 64, "--memory", "1GiB"], 1)


if __name__ == "__main__":
    run_parts({"small": small, "large": large}, __doc__)
