"""scikit-learn's own tests of KMeans, as they are installed, with dclust's class in its place.

    python benchmarks/drop_in.py [PYTEST_OPTIONS]

The tests of mini-batches are left out. The bar is that 80% of the others pass. Some of them call only
scikit-learn's own functions, and so pass anyway; the share without those is given too.
"""

import os
import sys
from collections import defaultdict
from functools import wraps
from importlib.util import find_spec
from unittest.mock import patch

import pytest
import sklearn
from sklearn import cluster

import dclust

BAR = 0.8


class Tally:
    """A plug-in for pytest that leaves out the mini-batches, and notes how each other test ends."""

    def __init__(self):
        self.passed, self.failed, self.use_our_class = set(), defaultdict(list), set()

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if "minibatch" not in item.name.lower()]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        construct = dclust.KMeans.__init__

        @wraps(construct)
        def noting(*arguments, **parameters):
            self.use_our_class.add(item.nodeid)
            construct(*arguments, **parameters)

        with patch.object(dclust.KMeans, "__init__", noting):
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            cause = " ".join(report.longrepr.reprcrash.message.split())[:100]
            self.failed[report.nodeid.partition("::")[2].partition("[")[0]].append(cause)
        elif report.passed and report.when == "call":
            self.passed.add(report.nodeid)


def main():
    cluster.KMeans, tally = dclust.KMeans, Tally()
    tests = find_spec("sklearn.cluster.tests.test_k_means").origin
    # With no configuration, so that this project's rule that warnings are errors does not apply.
    options = ["-q", "-c", os.devnull, "-p", "no:cacheprovider", "--tb=no", "--no-summary"]
    pytest.main([tests, *options, *sys.argv[1:]], plugins=[tally])
    for name, causes in tally.failed.items():
        print(f"{len(causes):3} {name}: {causes[0]}")
    total = len(tally.passed) + sum(map(len, tally.failed.values()))
    share, ours = len(tally.passed) / total, tally.use_our_class
    print(f"scikit-learn {sklearn.__version__}: {len(tally.passed)} of {total} pass, {share:.1%}")
    print(f"Of the {len(ours)} that make a KMeans, {len(tally.passed & ours) / len(ours):.1%} pass")
    return int(share < BAR)


if __name__ == "__main__":
    sys.exit(main())
