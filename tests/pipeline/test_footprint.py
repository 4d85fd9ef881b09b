"""What a run says of its memory before it starts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.pipeline import runner

MIB = 2**20
SHOPS = ("shops.csv", "--categorical", "shop")
ALL_PAIRS = ("--method", "agglomerative", "--param", "linkage=average", "--param", "algorithm=exact", "-k", 3)


@pytest.fixture
def checked(command, monkeypatch):
    """Runs `dclust fit` on a machine of so many MiB, up to its first pass, and returns what it said."""

    def stop(*_):
        raise dclust.InputError("started")

    def run(*arguments, machine=16_000):
        monkeypatch.setattr("dclust.pipeline.dry_run.process_memory", lambda: machine * MIB)
        return command("fit", *arguments, "--threads", 2, "--out", "run", exit_code=2).stderr

    monkeypatch.setattr(runner.Runner, "fit_stage", stop)
    shops = [f"s{row % 10_000}" for row in range(20_000)]
    pd.DataFrame({"spent": np.sin(np.arange(20_000)), "shop": shops}).to_csv("shops.csv", index=False)
    np.save("rows.npy", np.random.default_rng(0).random((15_000, 4)))
    return run


@pytest.mark.parametrize("method", ["kmeans", "mixture", "fuzzy", "ensemble", "kmedoids", "agglomerative"])
@pytest.mark.parametrize("memory", ["16MiB", "1GiB"])
def test_an_ordinary_fit_says_nothing_of_memory(checked, method, memory):
    said = checked("rows.npy", "--method", method, "-k", 8, "--memory", memory)
    assert "started" in said
    assert "memory" not in said


def test_a_model_past_the_budget_is_told_of_and_still_starts(checked):
    said = checked(*SHOPS, "-k", 2000, "--memory", "1GiB")
    assert "more than the budget of 1,024 MiB, for 2,000 clusters of 10,000 categories" in said
    assert said.index("column 'shop'") < said.index("started")
    assert "memory" not in checked(*SHOPS, "-k", 2000, "--memory", "4GiB")
    assert "pairs of rows" in checked("rows.npy", *ALL_PAIRS, "--memory", "1GiB")


def test_only_what_cannot_fit_is_refused(checked):
    said = checked(*SHOPS, "-k", 2000, machine=1500)
    assert "may take" in said
    assert "started" in said
    said = checked(*SHOPS, "-k", 10_000, machine=1500)
    assert "needs at least 3,252 MiB" in said.splitlines()[-1]
    assert "allows 1,500 MiB; ask for fewer clusters" in said.splitlines()[-1]
    assert not Path("run", "summary.json").exists()


def test_pairs_are_refused_unless_most_rows_are_copies(checked):
    assert "'scalable'" in checked("rows.npy", *ALL_PAIRS, machine=600).splitlines()[-1]
    np.save("copies.npy", np.load("rows.npy")[np.arange(15_000) % 500])
    assert "started" in checked("copies.npy", *ALL_PAIRS, machine=600)
