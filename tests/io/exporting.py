"""Exports of any dataset with any labels, for the tests of readers."""

from dclust.files.guard import recorded_files
from dclust.files.locations import Location
from dclust.pipeline.export import Export, Request


def write_labeled(dataset, labels, out, overwrite=False):
    out = Location.of(out)
    export = Export(Request(out, overwrite), out.parent / "no run", lambda like: dataset, labels)
    export.check(recorded_files(dataset.recipe))
    export.write()
