"""The search among modes, against brute force."""

import numpy as np
import pandas as pd
import pytest

import dclust
from tests.support import assert_same_fit


def planted(seed, noise, missing=0.0):
    rng = np.random.default_rng(seed)
    modes, groups = rng.integers(5, size=(6, 9)), rng.integers(6, size=5000)
    codes = np.where(rng.random((5000, 9)) < noise, rng.integers(5, size=(5000, 9)), modes[groups])
    return pd.DataFrame(np.array(list("abcde"))[codes]).mask(rng.random(codes.shape) < missing), modes


@pytest.mark.parametrize("seed", range(3))
def test_planted_modes_are_found(seed):
    frame, modes = planted(seed, noise=0.3)
    found = dclust.KModes(6).fit(frame).cluster_centers_
    assert sorted(found.tolist()) == sorted(np.array(list("abcde"))[modes].tolist())


@pytest.mark.parametrize("seed", range(2))
def test_no_change_of_one_mode_lowers_the_error(seed):
    frame = planted(seed, noise=0.9, missing=0.1)[0]
    weights = np.random.default_rng(seed).exponential(size=len(frame))
    model = dclust.KModes(4).fit(frame, sample_weight=weights)
    values, is_present = frame.fillna("").to_numpy(str), frame.notna().to_numpy()

    def error(centers):
        return ((values != centers[:, None]) & is_present).sum(axis=2).min(axis=0) @ weights

    assert model.inertia_ == pytest.approx(error(model.cluster_centers_.astype(str)))
    for at in np.ndindex(4, 9):
        for category in "abcde":
            changed = model.cluster_centers_.astype(str)
            changed[at] = category
            assert error(changed) > model.inertia_ * (1 - 1e-8)
    with dclust.settings(memory="1MiB", threads=1):
        assert_same_fit(dclust.KModes(4).fit(frame, sample_weight=weights), model)


def test_fewer_distinct_rows_than_clusters():
    frame = pd.DataFrame({"a": list("xyz") * 2000, "b": list("uvv") * 2000})
    with pytest.warns(dclust.DclustWarning, match="only 3 distinct rows"):
        assert dclust.KModes(5).fit(frame).inertia_ == 0
